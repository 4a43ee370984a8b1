//! Tells whether a row ties with the one before it, as `FETCH FIRST ... WITH TIES` does.

use pgrx::pg_sys::{self, ExprContext, ExprState, TupleTableSlot};

use super::{ScanNode, Slot};
use crate::error::trap;
use crate::pg::{self, Ref, operations};

/// The pointers are to the memory of the node that owns this.
pub struct Peers<'q> {
    test: Ref<'q, ExprState>,
    context: *mut ExprContext,
    /// The node's scan slot, and a copy of the last row that tied with none before it.
    row: *mut TupleTableSlot,
    first: *mut TupleTableSlot,
}

impl<'q> Peers<'q> {
    /// None unless the limit keeps ties, and the node's child is a sort with at least as many keys.
    pub fn new(node: ScanNode<'q>, limit: Ref<'q, pg_sys::Limit>) -> Option<Self> {
        let (child, arena) = (node.plan().plan().outer(), node.state.arena());
        let keys = child.as_sort().and(child.key_columns().get(..limit.uniqNumCols as usize))?;
        if limit.limitOption != pg_sys::LimitOption::LIMIT_OPTION_WITH_TIES {
            return None;
        }
        // SAFETY: the limit has an operator and a collation for each key, and each operator is
        // checked against its column. The scan slot has the child's columns.
        arena.run(|| unsafe {
            for (place, &column) in keys.iter().enumerate() {
                let kind = child.targets()[column as usize - 1].kind();
                operations::check_comparison(*limit.uniqOperators.add(place), kind, kind);
            }
            let (row, estate) = (node.state.ss_ScanTupleSlot, node.executor().as_ptr());
            let columns = (*row).tts_tupleDescriptor;
            let test = pg_sys::execTuplesMatchPrepare(
                columns,
                limit.uniqNumCols,
                keys.as_ptr(),
                limit.uniqOperators,
                limit.uniqCollations,
                std::ptr::null_mut(),
            );
            let kind = &raw const pg_sys::TTSOpsVirtual;
            let first = pg_sys::ExecInitExtraTupleSlot(estate, columns, kind);
            let context = pg_sys::CreateExprContext(estate);
            ((*context).ecxt_innertuple, (*context).ecxt_outertuple) = (first, row);
            Some(Self { test: arena.maybe(test)?, context, row, first })
        })
    }

    /// Whether the slot's row ties with the last one that this was shown.
    pub fn ties(&self, slot: &Slot) -> bool {
        assert!(slot.tuple == self.row && slot.has_row());
        let (test, context, row, first) = (self.test, self.context, self.row, self.first);
        // SAFETY: this is `ExecQual` and `ExecCopySlot`, on full slots with the same columns. The
        // closure owns nothing.
        unsafe {
            let evaluate = test.evalfunc.expect("a compiled expression can be evaluated");
            let copy = (*(*first).tts_ops).copyslot.expect("every slot can take a copy");
            trap(|| {
                let compare = || evaluate(test.as_ptr(), context, &mut false).value() != 0;
                let is_tied = u32::from((*first).tts_flags) & pg_sys::TTS_FLAG_EMPTY == 0
                    && pg::in_memory((*slot.context).ecxt_per_tuple_memory, compare);
                if !is_tied {
                    copy(first, row);
                }
                is_tied
            })
        }
    }
}

//! All that differs between PostgreSQL 15, 16, 17 and 18.

use std::ffi::c_void;

use pgrx::pg_sys::{self, List, Node, Oid, PlannerInfo, Query, RangeTblEntry, Relation};

use crate::error::trap;

/// The first expression if this is built for that version or a later one, and otherwise the second, if any.
macro_rules! since {
    ($version:tt, $new:expr) => {
        since!($version, $new, {})
    };
    (16, $new:expr, $old:expr) => {
        cfg_select! { feature = "pg15" => { $old } _ => { $new } }
    };
    (17, $new:expr, $old:expr) => {
        cfg_select! { any(feature = "pg15", feature = "pg16") => { $old } _ => { $new } }
    };
    (18, $new:expr, $old:expr) => {
        cfg_select! { feature = "pg18" => { $new } _ => { $old } }
    };
}

/// Declares a function without pgrx's guard, and calls it.
macro_rules! unguarded {
    ($name:ident($($value:ident: $kind:ty),*) -> $result:ty) => {{
        unsafe extern "C-unwind" {
            fn $name($($value: $kind),*) -> $result;
        }
        $name($($value),*)
    }};
}

/// The setting that runs every query in a worker.
pub const FORCE_PARALLEL: &str = since!(16, "debug_parallel_query", "force_parallel_mode");

pub fn owns_function(function: Oid, role: Oid) -> bool {
    // SAFETY: it only reads the catalogs, and raises an error for an unknown function.
    unsafe {
        since!(
            16,
            pg_sys::object_ownercheck(pg_sys::ProcedureRelationId, function, role),
            pg_sys::pg_proc_ownercheck(function, role)
        )
    }
}

pub fn owns_table(table: Oid, role: Oid) -> bool {
    // SAFETY: it only reads the catalogs, and raises an error for an unknown table.
    unsafe {
        since!(
            16,
            pg_sys::object_ownercheck(pg_sys::RelationRelationId, table, role),
            pg_sys::pg_class_ownercheck(table, role)
        )
    }
}

pub fn may_execute(function: Oid) -> bool {
    let (role, right) = (super::role(), pg_sys::ACL_EXECUTE as pg_sys::AclMode);
    // SAFETY: it only reads the catalogs, and raises an error for an unknown function.
    let outcome = unsafe {
        since!(
            16,
            pg_sys::object_aclcheck(pg_sys::ProcedureRelationId, function, role, right),
            pg_sys::pg_proc_aclcheck(function, role, right)
        )
    };
    outcome == pg_sys::AclResult::ACLCHECK_OK
}

pub fn may_use_server(server: Oid) -> bool {
    let (role, right) = (super::role(), pg_sys::ACL_USAGE as pg_sys::AclMode);
    // SAFETY: it only reads the catalogs, and raises an error for an unknown server.
    let outcome = unsafe {
        since!(
            16,
            pg_sys::object_aclcheck(pg_sys::ForeignServerRelationId, server, role, right),
            pg_sys::pg_foreign_server_aclcheck(server, role, right)
        )
    };
    outcome == pg_sys::AclResult::ACLCHECK_OK
}

pub fn may_use_wrapper(wrapper: Oid) -> bool {
    let (role, right) = (super::role(), pg_sys::ACL_USAGE as pg_sys::AclMode);
    // SAFETY: it only reads the catalogs, and raises an error for an unknown wrapper.
    let outcome = unsafe {
        since!(
            16,
            pg_sys::object_aclcheck(pg_sys::ForeignDataWrapperRelationId, wrapper, role, right),
            pg_sys::pg_foreign_data_wrapper_aclcheck(wrapper, role, right)
        )
    };
    outcome == pg_sys::AclResult::ACLCHECK_OK
}

pub fn may_use_schema(schema: Oid) -> bool {
    let (role, right) = (super::role(), pg_sys::ACL_USAGE as pg_sys::AclMode);
    // SAFETY: it only reads the catalogs, and raises an error for an unknown schema.
    let outcome = unsafe {
        since!(
            16,
            pg_sys::object_aclcheck(pg_sys::NamespaceRelationId, schema, role, right),
            pg_sys::pg_namespace_aclcheck(schema, role, right)
        )
    };
    outcome == pg_sys::AclResult::ACLCHECK_OK
}

/// The role whose rights a relation of a query is read with, if a view or a rule names one.
pub unsafe fn reader(_query: *mut Query, entry: *mut RangeTblEntry) -> Oid {
    // SAFETY: the entry is the query's.
    unsafe {
        since!(
            16,
            match (*entry).perminfoindex {
                0 => pg_sys::InvalidOid,
                _ => (*pg_sys::getRTEPermissionInfo((*_query).rteperminfos, entry)).checkAsUser,
            },
            (*entry).checkAsUser
        )
    }
}

/// The same for all the relations of a plan.
pub unsafe fn readers(plan: *mut pg_sys::PlannedStmt) -> Vec<Oid> {
    // SAFETY: the list holds nodes of that kind.
    unsafe {
        let rights = since!(
            16,
            super::items::<pg_sys::RTEPermissionInfo>((*plan).permInfos),
            super::items::<RangeTblEntry>((*plan).rtable)
        );
        rights.into_iter().map(|own| (*own).checkAsUser).collect()
    }
}

/// Raises an error unless the caller may run the plan.
pub unsafe fn check_rights(plan: *mut pg_sys::PlannedStmt) {
    // SAFETY: the plan is valid, and the closure owns nothing.
    unsafe {
        let (tables, raises) = ((*plan).rtable, true);
        trap(|| {
            since!(
                16,
                {
                    let rights = (*plan).permInfos;
                    unguarded!(ExecCheckPermissions(tables: *mut List, rights: *mut List, raises: bool) -> bool)
                },
                unguarded!(ExecCheckRTPerms(tables: *mut List, raises: bool) -> bool)
            )
        });
    }
}

/// For a query whose range table has another's entries.
pub unsafe fn share_rights(_from: *mut Query, _to: *mut Query) {
    // SAFETY: both are valid.
    since!(16, unsafe { (*_to).rteperminfos = (*_from).rteperminfos })
}

/// Says which outer joins can make a column NULL, by their places in the range table.
pub fn set_nulling_joins(_column: &mut pg_sys::Var, _joins: &[i32]) {
    since!(
        16,
        // SAFETY: it only adds to a set that it made itself.
        _column.varnullingrels = _joins
            .iter()
            .fold(std::ptr::null_mut(), |set, &join| unsafe { pg_sys::bms_add_member(set, join) })
    )
}

pub unsafe fn without_join_aliases(root: *mut PlannerInfo, node: *mut Node) -> *mut Node {
    // SAFETY: the expression is of the query that `root` is planning.
    unsafe {
        since!(
            16,
            pg_sys::flatten_join_alias_vars(root, (*root).parse, node),
            pg_sys::flatten_join_alias_vars((*root).parse, node)
        )
    }
}

/// Has a query's select list name its GROUP BY keys directly. It has no grouping sets.
pub unsafe fn spell_out_keys(_query: *mut Query) {
    since!(
        18,
        // SAFETY: the entry keeps its place, and nothing refers to it any more.
        unsafe {
            let query = &mut *_query;
            let [targets, having] = [query.targetList.cast(), query.havingQual]
                .map(|clause| pg_sys::flatten_group_exprs(std::ptr::null_mut(), _query, clause));
            (query.targetList, query.havingQual, query.hasGroupRTE) =
                (targets.cast(), having, false);
            for entry in super::items::<RangeTblEntry>(query.rtable) {
                if (*entry).rtekind == pg_sys::RTEKind::RTE_GROUP {
                    ((*entry).rtekind, (*entry).groupexprs) =
                        (pg_sys::RTEKind::RTE_RESULT, std::ptr::null_mut());
                }
            }
        }
    )
}

/// The names of an entry's columns, and a list of the columns themselves.
pub(super) unsafe fn expand_entry(entry: *mut RangeTblEntry, index: i32) -> [*mut List; 2] {
    let (mut names, mut columns) = (std::ptr::null_mut(), std::ptr::null_mut());
    // SAFETY: the entry is valid, and is only read.
    unsafe {
        since!(
            18,
            {
                let plain = pg_sys::VarReturningType::VAR_RETURNING_DEFAULT;
                pg_sys::expandRTE(entry, index, 0, plain, -1, false, &mut names, &mut columns)
            },
            pg_sys::expandRTE(entry, index, 0, -1, false, &mut names, &mut columns)
        )
    };
    [names, columns]
}

/// The list of keys, if the entry is a query's grouping step.
pub(super) fn grouping_keys(_entry: &RangeTblEntry) -> *mut List {
    since!(18, _entry.groupexprs, std::ptr::null_mut())
}

/// Keeps the planner from merging a table with another scan of it. It merges only plain tables, and
/// plans a materialized view alike in every other way.
pub fn keep_apart(_entry: &mut RangeTblEntry) {
    since!(
        18,
        if _entry.relkind as u8 == pg_sys::RELKIND_RELATION {
            _entry.relkind = pg_sys::RELKIND_MATVIEW as _;
        }
    )
}

/// A path over another is as much disabled by the settings as that one.
pub fn inherit_disabling(_path: &mut pg_sys::Path, _child: &pg_sys::Path) {
    since!(18, _path.disabled_nodes = _child.disabled_nodes)
}

pub unsafe fn map_children(
    node: *mut Node,
    visit: unsafe extern "C-unwind" fn(*mut Node, *mut c_void) -> *mut Node,
    context: *mut c_void,
) -> *mut Node {
    type Visit = unsafe extern "C-unwind" fn(*mut Node, *mut c_void) -> *mut Node;
    // SAFETY: the caller's function takes this context, and the closure owns nothing.
    unsafe {
        trap(|| {
            since!(
                16,
                unguarded!(expression_tree_mutator_impl(node: *mut Node, visit: Visit, context: *mut c_void) -> *mut Node),
                unguarded!(expression_tree_mutator(node: *mut Node, visit: Visit, context: *mut c_void) -> *mut Node)
            )
        })
    }
}

/// Runs a started query to its end. An error jumps over this frame.
pub unsafe fn run_executor(query: *mut pg_sys::QueryDesc) {
    let (direction, rows) = (pg_sys::ScanDirection::ForwardScanDirection, 0);
    // SAFETY: as the caller promises.
    unsafe {
        since!(
            18,
            unguarded!(ExecutorRun(query: *mut pg_sys::QueryDesc, direction: i32, rows: u64) -> ()),
            {
                let is_once = true;
                unguarded!(ExecutorRun(query: *mut pg_sys::QueryDesc, direction: i32, rows: u64, is_once: bool) -> ())
            }
        )
    }
}

/// All of a row type's columns, dropped ones too.
pub unsafe fn attributes<'a>(row_type: pg_sys::TupleDesc) -> &'a [pg_sys::FormData_pg_attribute] {
    // SAFETY: a descriptor has `natts` attributes, one after the other.
    unsafe {
        std::slice::from_raw_parts(
            since!(18, pg_sys::TupleDescAttr(row_type, 0), (*row_type).attrs.as_ptr()),
            (*row_type).natts as usize,
        )
    }
}

/// A descriptor for a begun scan that has no keys.
pub unsafe fn begin_index_scan(scan: *mut pg_sys::IndexOnlyScanState) -> pg_sys::IndexScanDesc {
    // SAFETY: such a scan has both relations open.
    unsafe {
        let (table, index, snapshot) = (
            (*scan).ss.ss_currentRelation,
            (*scan).ioss_RelationDesc,
            (*(*scan).ss.ps.state).es_snapshot,
        );
        since!(
            18,
            pg_sys::index_beginscan(table, index, snapshot, &raw mut (*scan).ioss_Instrument, 0, 0),
            pg_sys::index_beginscan(table, index, snapshot, 0, 0)
        )
    }
}

pub unsafe fn buffer_tag(relation: Relation, page: u32) -> pg_sys::BufferTag {
    let mut tag = pg_sys::BufferTag {
        forkNum: pg_sys::ForkNumber::MAIN_FORKNUM,
        blockNum: page,
        ..Default::default()
    };
    // SAFETY: the relation is open.
    unsafe {
        since!(
            16,
            pg_sys::InitBufferTag(&mut tag, &(*relation).rd_locator, tag.forkNum, page),
            tag.rnode = (*relation).rd_node
        )
    };
    tag
}

/// Discards a relation's pages from shared buffers. They are written, and nobody else can see it.
pub unsafe fn drop_buffers(relation: Relation) {
    // SAFETY: as the caller promises.
    unsafe {
        let mut file = pg_sys::smgropen(
            since!(16, (*relation).rd_locator, (*relation).rd_node),
            (*relation).rd_backend,
        );
        since!(
            16,
            pg_sys::DropRelationsAllBuffers(&mut file, 1),
            pg_sys::DropRelFileNodesAllBuffers(&mut file, 1)
        );
    }
}

/// For a semi-join or an anti-join: whether it is the latter, and whether its rows are the inner side's.
pub fn existence_join(kind: pg_sys::JoinType::Type) -> Option<(bool, bool)> {
    use pg_sys::JoinType::*;
    let (right_anti, right_semi) =
        (since!(16, kind == JOIN_RIGHT_ANTI, false), since!(18, kind == JOIN_RIGHT_SEMI, false));
    let keeps_inner = right_anti || right_semi;
    (keeps_inner || matches!(kind, JOIN_SEMI | JOIN_ANTI))
        .then_some((right_anti || kind == JOIN_ANTI, keeps_inner))
}

pub fn compared_columns(operation: &pg_sys::SetOp) -> *mut i16 {
    since!(18, operation.cmpColIdx, operation.dupColIdx)
}

pub fn prunes_as_it_runs(append: &pg_sys::Append) -> bool {
    since!(18, append.part_prune_index >= 0, !append.part_prune_info.is_null())
}

impl super::Node<'_> {
    /// The planner's guess at the members of an array.
    pub fn array_length(self) -> f64 {
        // SAFETY: the expression is valid, and no planner is needed.
        unsafe {
            since!(
                17,
                pg_sys::estimate_array_length(std::ptr::null_mut(), self.as_ptr()),
                f64::from(pg_sys::estimate_array_length(self.as_ptr()))
            )
        }
    }
}

/// Whether a collation sorts by bytes.
pub fn is_bytewise(collation: Oid) -> bool {
    /// How `pg_locale_struct` starts.
    #[repr(C)]
    #[allow(dead_code, reason = "only some versions read it, and only its last field")]
    struct Locale(u8, bool, bool);
    // SAFETY: the collation exists, and the closure owns nothing.
    unsafe {
        trap(|| {
            since!(
                18,
                (*unguarded!(pg_newlocale_from_collation(collation: Oid) -> *const Locale)).2,
                unguarded!(lc_collate_is_c(collation: Oid) -> bool)
            )
        })
    }
}

/// Every setting, in the order of their names. The list lasts until one is added, or as long as the
/// current memory context.
pub unsafe fn all_settings<'a>() -> &'a [*mut pg_sys::config_generic] {
    // SAFETY: the array has that many members.
    unsafe {
        since!(
            16,
            {
                let mut count = 0;
                let all = pg_sys::get_guc_variables(&mut count);
                std::slice::from_raw_parts(all, count as usize)
            },
            std::slice::from_raw_parts(
                pg_sys::get_guc_variables(),
                pg_sys::GetNumConfigOptions() as usize
            )
        )
    }
}

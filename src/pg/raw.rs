//! Functions without pgrx's guard, for [`crate::error::trap`] and for frames that own nothing.

use pgrx::pg_sys::*;
use std::ffi::{c_char, c_int, c_long};

unsafe extern "C-unwind" {
    pub fn QueryRewrite(query: *mut Query) -> *mut List;
    pub fn ThrowErrorData(data: *mut ErrorData);
    pub fn ReThrowError(data: *mut ErrorData) -> !;
    pub fn ProcessInterrupts();
    pub fn OidInputFunctionCall(input: Oid, text: *mut c_char, kind: Oid, typmod: i32) -> Datum;
    pub fn ExecInitNode(plan: *mut Plan, estate: *mut EState, flags: c_int) -> *mut PlanState;
    pub fn ExecEndNode(node: *mut PlanState);
    pub fn ExecReScan(node: *mut PlanState);
    pub fn ExecScan(
        node: *mut ScanState,
        next: ExecScanAccessMtd,
        recheck: ExecScanRecheckMtd,
    ) -> *mut TupleTableSlot;
    pub fn standard_join_search(
        root: *mut PlannerInfo,
        levels: c_int,
        rels: *mut List,
    ) -> *mut RelOptInfo;
    pub fn geqo(root: *mut PlannerInfo, levels: c_int, rels: *mut List) -> *mut RelOptInfo;
    pub fn SPI_prepare(text: *const c_char, count: c_int, types: *mut Oid) -> SPIPlanPtr;
    pub fn SPI_execute_snapshot(
        plan: SPIPlanPtr,
        values: *mut Datum,
        nulls: *const c_char,
        snapshot: Snapshot,
        crosscheck: Snapshot,
        is_read_only: bool,
        fires_triggers: bool,
        most_rows: c_long,
    ) -> c_int;
    pub fn SPI_execute_with_args(
        text: *const c_char,
        count: c_int,
        types: *mut Oid,
        values: *mut Datum,
        nulls: *const c_char,
        is_read_only: bool,
        most_rows: c_long,
    ) -> c_int;
    pub fn PredicateLockPage(table: Relation, page: BlockNumber, snapshot: Snapshot);
    pub fn MemoryContextReset(context: MemoryContext);
    pub fn slot_getsomeattrs_int(slot: *mut TupleTableSlot, columns: c_int);
    pub fn raw_parser(text: *const c_char, mode: RawParseMode::Type) -> *mut List;
    pub fn transformTopLevelStmt(state: *mut ParseState, statement: *mut RawStmt) -> *mut Query;
    pub fn eval_const_expressions(root: *mut PlannerInfo, node: *mut Node) -> *mut Node;
    pub fn SS_process_sublinks(root: *mut PlannerInfo, node: *mut Node, is_qual: bool)
    -> *mut Node;
    pub fn SS_replace_correlation_vars(root: *mut PlannerInfo, node: *mut Node) -> *mut Node;
    pub fn standard_ProcessUtility(
        statement: *mut PlannedStmt,
        text: *const c_char,
        is_read_only: bool,
        context: ProcessUtilityContext::Type,
        parameters: ParamListInfo,
        environment: *mut QueryEnvironment,
        receiver: *mut DestReceiver,
        completion: *mut QueryCompletion,
    );
    pub fn ExecInitExpr(expression: *mut Expr, parent: *mut PlanState) -> *mut ExprState;
    pub fn ExecutorStart(query: *mut QueryDesc, flags: c_int);
    pub fn ExecutorFinish(query: *mut QueryDesc);
    pub fn ExecutorEnd(query: *mut QueryDesc);
    pub fn standard_ExecutorStart(query: *mut QueryDesc, flags: c_int);
    pub fn standard_ExecutorEnd(query: *mut QueryDesc);
    pub fn find_all_inheritors(root: Oid, lock: LOCKMODE, parents: *mut *mut List) -> *mut List;
    pub fn pg_analyze_and_rewrite_fixedparams(
        statement: *mut RawStmt,
        text: *const c_char,
        types: *const Oid,
        count: c_int,
        environment: *mut QueryEnvironment,
    ) -> *mut List;
    pub fn pg_plan_query(
        query: *mut Query,
        text: *const c_char,
        options: c_int,
        parameters: ParamListInfo,
    ) -> *mut PlannedStmt;
    pub fn standard_planner(
        query: *mut Query,
        text: *const c_char,
        options: c_int,
        parameters: ParamListInfo,
    ) -> *mut PlannedStmt;
    pub fn estimate_expression_value(root: *mut PlannerInfo, node: *mut Node) -> *mut Node;
    pub fn clause_selectivity(
        root: *mut PlannerInfo,
        condition: *mut Node,
        relation: c_int,
        kind: JoinType::Type,
        join: *mut SpecialJoinInfo,
    ) -> Selectivity;
    pub fn estimate_num_groups(
        root: *mut PlannerInfo,
        values: *mut List,
        rows: f64,
        set: *mut *mut List,
        basis: *mut EstimationInfo,
    ) -> f64;
    pub fn cost_qual_eval_node(cost: *mut QualCost, node: *mut Node, root: *mut PlannerInfo);
    pub fn create_index_path(
        root: *mut PlannerInfo,
        index: *mut IndexOptInfo,
        conditions: *mut List,
        orderings: *mut List,
        ordered_columns: *mut List,
        keys: *mut List,
        direction: ScanDirection::Type,
        is_index_only: bool,
        outer: Relids,
        loops: f64,
        is_partial: bool,
    ) -> *mut IndexPath;
    pub fn PreventCommandIfReadOnly(name: *const c_char);
    pub fn datumCopy(value: Datum, by_value: bool, length: c_int) -> Datum;
    pub fn datumGetSize(value: Datum, by_value: bool, length: c_int) -> usize;
    pub fn evaluate_expr(value: *mut Expr, kind: Oid, typmod: i32, collation: Oid) -> *mut Expr;
}

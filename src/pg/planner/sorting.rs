//! A query's order: its keys, the same keys in the queries under it, and a sort under a custom scan.

use std::ptr::null_mut;

use pgrx::pg_sys::{
    self, CustomScan, List, NodeTag, Path, Query, SortGroupClause, TargetEntry, Var,
};

use super::{Planner, Rel, Relids};
use crate::pg::{self, Link, Node, PlanNode, Ref, links};

links! {
    AppendRelInfo { translated_vars: Vec<Option<Node<'a>>> }
    EquivalenceClass { ec_members: Vec<Ref<'a, pg_sys::EquivalenceMember>> }
    EquivalenceMember { em_expr: Node<'a> }
    Path { parent: Rel<'a> }
    PathKey { pk_eclass: Ref<'a, pg_sys::EquivalenceClass> }
    PlannerGlobal { subplans: Vec<Option<PlanNode<'a>>>, subroots: Vec<Option<Planner<'a>>> }
    PlannerInfo {
        glob: Ref<'a, pg_sys::PlannerGlobal>,
        query_pathkeys: Vec<Ref<'a, pg_sys::PathKey>>,
        append_rel_list: Vec<Ref<'a, pg_sys::AppendRelInfo>>,
        join_info_list: Vec<Ref<'a, pg_sys::SpecialJoinInfo>>,
    }
    ProjectionPath { subpath: Ref<'a, Path> }
    Query {
        sortClause: Vec<Ref<'a, SortGroupClause>>,
        distinctClause: Vec<Ref<'a, SortGroupClause>>,
        limitCount: Option<Node<'a>>,
    }
    RelOptInfo { subroot: Option<Planner<'a>> }
    SpecialJoinInfo { syn_lefthand: Relids, syn_righthand: Relids }
    SubqueryScanPath { subpath: Ref<'a, Path> }
}

/// One item of an `ORDER BY`.
#[derive(Clone, Copy)]
pub struct SortKey<'a> {
    value: Node<'a>,
    /// Its operators take the value's type.
    clause: Ref<'a, SortGroupClause>,
}

impl<'a> SortKey<'a> {
    pub fn value(self) -> Node<'a> {
        self.value
    }

    pub fn has_direction_of(self, other: Self) -> bool {
        (self.clause.sortop, self.clause.nulls_first)
            == (other.clause.sortop, other.clause.nulls_first)
    }

    /// The key with each column of a relation replaced by what gives it. None if it reads anything
    /// else of its query, or would compare otherwise.
    pub fn through(self, relation: i32, columns: &[Option<Node<'a>>]) -> Option<Self> {
        let source = |node: Node<'a>| {
            let column = node.cast::<Var>().filter(|own| own.varno == relation)?;
            let source = (*columns.get(usize::try_from(column.varattno - 1).ok()?)?)?;
            (source.kind() == node.kind() && source.collation() == node.collation())
                .then_some(source)
        };
        let is_whole = self.value.walk().all(|node| !node.is_column() || source(node).is_some());
        is_whole.then(|| Self { value: self.value.replace(source), ..self })
    }

    /// For [`sort_child`], in the current memory.
    pub(super) fn list(keys: &[Self]) -> *mut List {
        pg::list(keys.iter().flat_map(|key| [key.value.as_ptr(), key.clause.node().as_ptr()]))
    }
}

/// Puts a sort between a custom scan and its child, if there is a key.
///
/// # Safety
///
/// The plan's references are not yet set, and its columns are its child's. [`SortKey::list`] made the
/// keys, which read only those columns.
pub(super) unsafe fn sort_child(plan: *mut CustomScan, keys: *mut List) {
    if keys.is_null() {
        return;
    }
    // SAFETY: as the caller promises. Each key gets a column, which only its clause refers to.
    unsafe {
        let (child, mut clauses) = ((*plan).scan.plan.lefttree, Vec::new());
        let mut columns = pg::items::<TargetEntry>(pg::copy((*child).targetlist));
        columns.iter().for_each(|&column| (*column).ressortgroupref = 0);
        for pair in pg::items::<pg_sys::Node>(keys).chunks(2) {
            let (value, number) = (pair[0], columns.len() as i16 + 1);
            let column = |value: *mut pg_sys::Node| {
                pg_sys::makeTargetEntry(pg::copy(value).cast(), number, null_mut(), false)
            };
            columns
                .push(pg::make(TargetEntry { ressortgroupref: number as u32, ..*column(value) }));
            let clause = *pair[1].cast::<SortGroupClause>();
            clauses.push(pg::make(SortGroupClause { tleSortGroupRef: number as u32, ..clause }));
            // The planner has the node read a column wherever it would compute the same. That is
            // wanted only of a volatile key, whose value must be the one that was sorted.
            let (kind, collation) = (pg_sys::exprType(value), pg_sys::exprCollation(value));
            let shown = match pg_sys::contain_volatile_functions(value) {
                true => value,
                false => pg_sys::makeNullConst(kind, pg_sys::exprTypmod(value), collation).cast(),
            };
            (*plan).custom_scan_tlist =
                pg_sys::lappend((*plan).custom_scan_tlist, column(shown).cast());
        }
        let child = pg_sys::change_plan_targetlist(child, pg::list(columns), false);
        let sort = &mut (*pg_sys::make_sort_from_sortclauses(pg::list(clauses), child)).plan;
        (sort.plan_rows, sort.plan_width) = ((*child).plan_rows, (*child).plan_width);
        let comparisons = 2.0 * sort.plan_rows * sort.plan_rows.max(2.0).log2();
        sort.startup_cost = (*child).total_cost + comparisons * pg_sys::cpu_operator_cost;
        sort.total_cost = sort.startup_cost;
        (*plan).scan.plan.lefttree = sort;
    }
}

impl Ref<'_, Query> {
    /// Whether it has a `LIMIT` other than `LIMIT ALL`.
    pub fn has_count(self) -> bool {
        self.limitCount().is_some_and(|count| !count.is_null_constant())
    }

    /// Whether it has that, or an `OFFSET` other than 0.
    pub fn has_limit(self) -> bool {
        // SAFETY: the query is only read.
        unsafe { pg_sys::limit_needed(self.as_ptr()) }
    }

    /// Whether it aggregates, groups or has window functions.
    pub fn combines_rows(self) -> bool {
        self.hasAggs
            || self.hasWindowFuncs
            || !self.groupClause.is_null()
            || !self.groupingSets.is_null()
    }
}

impl<'a> Planner<'a> {
    /// This planner, and those of the queries around it.
    pub fn outwards(self) -> impl Iterator<Item = Self> {
        std::iter::successors(Some(self), |inner| inner.parent_root())
    }

    /// The order that serves both `ORDER BY` and `DISTINCT`. None without an `ORDER BY`, or if the
    /// rows are combined before they are sorted.
    pub fn sort_keys(self) -> Option<Vec<SortKey<'a>>> {
        let query = self.parse();
        let (sort, distinct) = (query.sortClause(), query.distinctClause());
        if sort.is_empty() || query.combines_rows() || self.hasHavingQual {
            return None;
        }
        let key = |clause: Ref<'a, SortGroupClause>| {
            let mut targets = query.targetList().into_iter();
            let value = targets.find(|own| own.ressortgroupref == clause.tleSortGroupRef)?.expr();
            // SAFETY: the expression is only read.
            let is_set = unsafe { pg_sys::expression_returns_set(value.as_ptr()) };
            (clause.sortop != pg_sys::InvalidOid && !is_set).then_some(SortKey { value, clause })
        };
        // Each of the two lists begins with the shorter.
        if distinct.len() > sort.len() { distinct } else { sort }.into_iter().map(key).collect()
    }

    /// The key as a column of a relation, if a join makes one equal to it. Otherwise it is unchanged.
    pub fn key_in(self, relation: i32, key: SortKey<'a>) -> SortKey<'a> {
        let bare =
            |node: Node<'a>| node.cast::<pg_sys::RelabelType>().map_or(node, |own| own.arg());
        let classes = self.query_pathkeys().into_iter().map(|own| {
            Vec::from_iter(own.pk_eclass().ec_members().into_iter().map(|own| bare(own.em_expr())))
        });
        let mut equals =
            classes.filter(|all| all.iter().any(|own| own.equals(key.value))).flatten();
        let column = equals.find(|own| {
            own.cast::<Var>().is_some_and(|column| column.varno == relation)
                && (own.kind(), own.collation()) == (key.value.kind(), key.value.collation())
        });
        SortKey { value: column.unwrap_or(key.value), ..key }
    }

    /// The `WITH` query that this one is planning just now.
    pub fn current_cte(self) -> Option<Ref<'a, pg_sys::CommonTableExpr>> {
        self.parse().cteList().get(self.cte_plan_ids().len()).copied()
    }

    /// Whether the relations are built, so that any subquery that is planned now is one of them.
    pub fn has_relations(self) -> bool {
        !self.simple_rel_array.is_null()
    }

    /// Whether each row of the query is made from one row of the join of these relations: none is
    /// on the nullable side of a join with others, or on the inner side of a semi-join.
    pub fn keeps_rows_of(self, relations: &Relids) -> bool {
        self.join_info_list().into_iter().all(|join| {
            let [left, right] =
                [join.syn_lefthand(), join.syn_righthand()].map(|own| &own & &self.all_baserels());
            let is_full = join.jointype == pg_sys::JoinType::JOIN_FULL;
            left.is_subset(relations) && right.is_subset(relations)
                || right.is_disjoint(relations) && (!is_full || left.is_disjoint(relations))
        })
    }

    /// The query of a subquery that is planned already.
    pub fn query_of(self, subquery: Ref<pg_sys::SubPlan>) -> Option<Ref<'a, Query>> {
        Some((*self.glob().subroots().get(subquery.plan_id as usize - 1)?)?.parse())
    }

    /// The relation that this one is a branch of, with what gives each of that one's columns.
    pub fn parent_of(self, relation: i32) -> Option<(i32, Vec<Option<Node<'a>>>)> {
        let mut links = self.append_rel_list().into_iter();
        let link = links.find(|link| link.child_relid as i32 == relation)?;
        Some((link.parent_relid as i32, link.translated_vars()))
    }

    /// The planner and the plan of the `WITH` query that a relation reads, if nothing else reads it.
    pub fn own_cte(self, rel: Rel<'a>) -> Option<(Self, PlanNode<'a>)> {
        let entry = self.parse().entry(rel.relid as i32);
        let owner = self.outwards().nth(entry.ctelevelsup as usize)?;
        let mut all = owner.parse().cteList().into_iter().zip(owner.cte_plan_ids());
        let (_, id) = all.find(|(cte, _)| entry.reads_alone(*cte))?;
        let place = usize::try_from(id - 1).ok()?;
        self.glob().subroots()[place].zip(self.glob().subplans()[place])
    }
}

impl Ref<'_, pg_sys::RangeTblEntry> {
    /// Whether the entry has the name of a plain `WITH` query, which is read in one place only.
    pub fn reads_alone(self, cte: Ref<pg_sys::CommonTableExpr>) -> bool {
        // SAFETY: both are C strings in such nodes.
        let name = |name: *mut std::ffi::c_char| unsafe {
            <&std::ffi::CStr>::follow(self.arena(), name.cast())
        };
        self.rtekind == pg_sys::RTEKind::RTE_CTE
            && name(self.ctename) == name(cte.ctename)
            && cte.cterefcount == 1
            && !cte.cterecursive
    }
}

impl<'a> Ref<'a, Path> {
    /// The path under any that only compute columns.
    pub fn unprojected(self) -> Self {
        self.cast::<pg_sys::ProjectionPath>().map_or(self, |own| own.subpath().unprojected())
    }

    /// Tells the planner that the path gives its rows in the query's order, and what is paid before
    /// its first row and after.
    ///
    /// # Safety
    ///
    /// Its rows are sorted by [`Planner::sort_keys`], and no other path is built on it yet.
    pub unsafe fn declare_sorted(self, root: Planner<'a>, startup_cost: f64, run_cost: f64) {
        // SAFETY: as the caller promises.
        let path = unsafe { &mut *self.as_ptr() };
        (path.pathkeys, path.startup_cost) = (root.query_pathkeys, startup_cost);
        path.total_cost = startup_cost + run_cost;
    }
}

impl PlanNode<'_> {
    /// The plan under any nodes that only compute columns or test a constant.
    pub fn unprojected(self) -> Self {
        self.lefttree().filter(|_| self.tag() == NodeTag::T_Result).map_or(self, Self::unprojected)
    }
}

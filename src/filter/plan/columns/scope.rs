//! Follows a column to the expressions that compute it, and finds what else reads it.

use pgrx::pg_sys::{CommonTableExpr, PlaceHolderVar, Query, RTEKind, RangeTblEntry, Var};

use crate::pg::{self, Branch, Node, Planner, Ref};

/// A query, after all those around it.
#[derive(Clone)]
pub struct Scope<'a> {
    queries: Vec<Ref<'a, Query>>,
    /// How many of the first lie around the query that is being planned. Their columns are its
    /// parameters, which are the same for all the rows of a filter.
    outer: usize,
}

impl<'a> Scope<'a> {
    pub fn of(root: Planner<'a>) -> Self {
        let planners = std::iter::successors(Some(root), |own| own.parent_root());
        let mut queries = Vec::from_iter(planners.map(|own| own.parse()));
        queries.reverse();
        Self { outer: queries.len() - 1, queries }
    }

    pub fn query(&self) -> Ref<'a, Query> {
        self.queries[self.queries.len() - 1]
    }

    pub fn enter(&self, inner: Ref<'a, Query>) -> Self {
        Self { queries: [&self.queries[..], &[inner]].concat(), ..*self }
    }

    fn up(&self, levels: u32) -> Self {
        let queries = self.queries[..self.queries.len() - levels as usize].to_vec();
        Self { outer: self.outer.min(queries.len()), queries }
    }

    /// The CTE that an entry scans, and the query that has it. None within its own recursion.
    pub fn cte(&self, entry: Ref<RangeTblEntry>) -> Option<(Self, Ref<'a, CommonTableExpr>)> {
        let is_scan = entry.rtekind == RTEKind::RTE_CTE && !entry.self_reference;
        let owner = is_scan.then(|| self.up(entry.ctelevelsup))?;
        let with =
            owner.query().cteList().into_iter().find(|own| own.ctename() == entry.ctename())?;
        Some((owner, with))
    }

    /// The queries whose select lists give this one's rows: its branches, or else itself.
    pub fn branches(&self) -> Vec<Self> {
        match &self.query().branches()[..] {
            [] => vec![self.clone()],
            all => all.iter().map(|&index| self.enter(self.query().subquery_at(index))).collect(),
        }
    }

    /// The expressions that compute a column of this query's select list, or all columns for 0.
    pub fn outputs(&self, number: i16) -> Vec<(Self, Node<'a>)> {
        pg::check_stack_depth();
        let query = self.query();
        if query.setOperations().is_some() {
            return self.branches().iter().flat_map(|own| own.outputs(number)).collect();
        }
        let returned = Some(query.returningList()).filter(|all| !all.is_empty());
        let targets = chosen(returned.unwrap_or_else(|| query.outputs()), number);
        targets.into_iter().map(|own| (self.clone(), own.expr())).collect()
    }

    /// The expressions that decide what this query gives as a sublink: its columns and conditions.
    pub fn deciders(&self) -> Vec<(Self, Node<'a>)> {
        let conditions = |scope: Self| {
            let all = scope.query().joins().walk().flat_map(Branch::conditions);
            all.map(move |own| (scope.clone(), own))
        };
        self.branches().into_iter().flat_map(conditions).chain(self.outputs(0)).collect()
    }

    /// The expressions that compute a column which this query reads. A table's has none.
    pub fn sources(&self, column: Node<'a>) -> Vec<(Self, Node<'a>)> {
        let Some(column) = column.cast::<Var>() else {
            let placeholder = column.cast::<PlaceHolderVar>();
            return Vec::from_iter(placeholder.map(|own| (self.clone(), own.phexpr())));
        };
        let scope = self.up(column.varlevelsup);
        if scope.queries.len() <= scope.outer || column.varattno < 0 {
            return Vec::new();
        }
        let (entry, number) = (scope.query().entry(column.varno), column.varattno);
        if let Some((owner, with)) = scope.cte(entry) {
            return owner.enter(with.ctequery()).outputs(number);
        }
        let values: Vec<Node> = match entry.rtekind {
            RTEKind::RTE_SUBQUERY => {
                return entry.subquery().map_or(vec![], |rows| scope.enter(rows).outputs(number));
            }
            RTEKind::RTE_FUNCTION => entry.functions().iter().map(|own| own.funcexpr()).collect(),
            RTEKind::RTE_VALUES => {
                entry.values_lists().into_iter().flat_map(|row| chosen(row, number)).collect()
            }
            _ => chosen(entry.aliased(), number).into_iter().flatten().collect(),
        };
        values.into_iter().map(|value| (scope.clone(), value)).collect()
    }

    /// The columns of this query's relations that are read: by it, by the queries within it, or by
    /// some further expressions of it.
    pub fn reads(&self, further: &[Node<'a>]) -> Reads {
        let (query, mut reads) = (self.query(), Reads::default());
        let nested = query.nested().into_iter().map(|(inner, depth)| (inner.node(), depth));
        let mut pending = Vec::from_iter(nested.chain(further.iter().map(|&own| (own, 0))));
        // The links of a query itself were among those that it nests.
        for link in further.iter().flat_map(|own| own.find::<pgrx::pg_sys::SubLink>()) {
            let nested = link.subselect().nested().into_iter();
            pending.extend(nested.map(|(inner, depth)| (inner.node(), depth + 1)));
        }
        while let Some((tree, depth)) = pending.pop() {
            for node in tree.walk() {
                let placeholder = node.cast::<PlaceHolderVar>();
                reads
                    .placeholders
                    .extend(placeholder.filter(|own| own.phlevelsup == depth).map(|own| own.phid));
                if let Some(column) = node.cast::<Var>().filter(|own| own.varlevelsup == depth) {
                    reads.columns.push((column.varno, column.varattno));
                    let entry = query.entry(column.varno);
                    let aliased = chosen(entry.aliased(), column.varattno).into_iter().flatten();
                    pending.extend(aliased.map(|own| (own, 0)));
                }
            }
        }
        reads
    }
}

#[derive(Default)]
pub struct Reads {
    columns: Vec<(i32, i16)>,
    placeholders: Vec<u32>,
}

impl Reads {
    /// A number of 0 asks for the whole row.
    pub fn has_column(&self, relation: i32, number: i16) -> bool {
        self.columns.contains(&(relation, number))
    }

    pub fn has_relation(&self, relation: i32) -> bool {
        self.columns.iter().any(|own| own.0 == relation)
    }

    pub fn has_placeholder(&self, placeholder: Ref<PlaceHolderVar>) -> bool {
        self.placeholders.contains(&placeholder.phid)
    }
}

/// The member with a column's number, or all for 0.
fn chosen<T>(all: Vec<T>, number: i16) -> Vec<T> {
    (1..).zip(all).filter(|own| number == 0 || own.0 == number).map(|own| own.1).collect()
}

//! A query's join tree, and the lists of conditions that the planner makes of its clauses.

use pgrx::pg_sys::{self, FromExpr, JoinExpr, JoinType, Query};

use super::Relids;
use crate::pg::{self, Node, Ref};

/// A node of a join tree.
#[derive(Clone, Copy, PartialEq)]
pub enum Branch<'a> {
    From(Ref<'a, FromExpr>),
    Join(Ref<'a, JoinExpr>),
    /// An index in the range table.
    Relation(i32),
}

impl<'a> Node<'a> {
    /// The conditions of a clause, whether it is still as written or is already a list.
    pub fn terms(self) -> Vec<Self> {
        self.members().unwrap_or_else(|| self.conjuncts())
    }
}

impl<'a> Branch<'a> {
    /// Panics if the node is not of a join tree.
    pub fn of(node: Node<'a>) -> Self {
        let relation = || Some(Self::Relation(node.cast::<pg_sys::RangeTblRef>()?.rtindex));
        let branch = node.cast().map(Self::From).or(node.cast().map(Self::Join));
        branch.or_else(relation).expect("a join tree has no other kind of node")
    }

    /// None for a relation, which has no conditions.
    pub fn node(self) -> Option<Node<'a>> {
        match self {
            Self::From(from) => Some(from.node()),
            Self::Join(join) => Some(join.node()),
            Self::Relation(_) => None,
        }
    }

    pub fn inputs(self) -> Vec<Self> {
        match self {
            Self::From(from) => from.fromlist().into_iter().map(Self::of).collect(),
            Self::Join(join) => vec![Self::of(join.larg()), Self::of(join.rarg())],
            Self::Relation(_) => Vec::new(),
        }
    }

    /// The node and all those under it, each before its inputs, and the last input first.
    pub fn walk(self) -> impl Iterator<Item = Self> {
        let mut pending = vec![self];
        std::iter::from_fn(move || pending.pop().inspect(|own| pending.extend(own.inputs())))
    }

    pub fn relation(self) -> Option<i32> {
        if let Self::Relation(index) = self { Some(index) } else { None }
    }

    /// The relations under the node, without its joins.
    pub fn relations(self) -> Relids {
        self.walk().filter_map(Self::relation).collect()
    }

    /// The outer joins under the node that can make a relation's columns NULL.
    pub fn nulling_joins(self, relation: i32) -> Vec<i32> {
        let nulls = |branch| {
            let Self::Join(join) = branch else { return None };
            let side = match join.jointype {
                JoinType::JOIN_LEFT => Self::of(join.rarg()),
                JoinType::JOIN_RIGHT => Self::of(join.larg()),
                JoinType::JOIN_FULL => branch,
                _ => return None,
            };
            side.relations().contains(&relation).then_some(join.rtindex)
        };
        self.walk().filter_map(nulls).collect()
    }

    /// The terms of the node's own WHERE or ON.
    pub fn conditions(self) -> Vec<Node<'a>> {
        let clause = match self {
            Self::From(from) => from.quals(),
            Self::Join(join) => join.quals(),
            Self::Relation(_) => None,
        };
        clause.map_or(Vec::new(), Node::terms)
    }

    /// # Safety
    ///
    /// The planner has preprocessed the node's clause, and has not yet handed its terms to the
    /// relations. The new ones are preprocessed booleans, whose columns the node can read.
    pub unsafe fn set_conditions(self, conditions: impl IntoIterator<Item = Node<'a>>) {
        let (arena, clause) = match self {
            // SAFETY: the node is valid, and only the field's address is taken.
            Self::From(from) => (from.arena(), unsafe { &raw mut (*from.as_ptr()).quals }),
            // SAFETY: as above.
            Self::Join(join) => (join.arena(), unsafe { &raw mut (*join.as_ptr()).quals }),
            Self::Relation(_) => return,
        };
        // SAFETY: as the caller promises. A preprocessed clause is a list.
        unsafe { *clause = arena.list(conditions).cast() }
    }
}

impl<'a> Ref<'a, JoinExpr> {
    /// Puts one of the join's inputs in a FROM clause of its own, as if it were a flattened subquery.
    ///
    /// # Safety
    ///
    /// The planner is still preprocessing, and is not going through the join tree.
    pub unsafe fn enclose(self, input: Ref<'a, JoinExpr>) {
        let from = FromExpr { fromlist: self.arena().list([input]), ..Default::default() };
        // SAFETY: as the caller promises. The clause gives just the rows of its one member.
        unsafe {
            let (from, join) = (self.arena().build(from).node().as_ptr(), &mut *self.as_ptr());
            for side in [&mut join.larg, &mut join.rarg] {
                if *side == input.node().as_ptr() {
                    *side = from;
                }
            }
        }
    }
}

impl Ref<'_, FromExpr> {
    /// # Safety
    ///
    /// The planner is still preprocessing, and the relation is nowhere else in the join tree.
    pub unsafe fn add_relation(self, index: i32) {
        // SAFETY: as the caller promises.
        self.arena().run(|| unsafe {
            (*self.as_ptr()).fromlist = pg_sys::lappend(self.fromlist, pg::reference(index).cast());
        });
    }
}

impl<'a> Ref<'a, Query> {
    pub fn joins(self) -> Branch<'a> {
        Branch::From(self.jointree())
    }

    /// The terms of HAVING.
    pub fn having(self) -> Vec<Node<'a>> {
        self.havingQual().map_or(Vec::new(), Node::terms)
    }

    /// # Safety
    ///
    /// The planner has preprocessed the clause, and is not going through it. The conditions are
    /// preprocessed booleans of this query.
    pub unsafe fn set_having(self, conditions: impl IntoIterator<Item = Node<'a>>) {
        // SAFETY: as the caller promises. A preprocessed clause is a list.
        unsafe { (*self.as_ptr()).havingQual = self.arena().list(conditions).cast() }
    }
}

//! Decides which calls of an expression are paid for, and on what terms.

use pgrx::pg_sys::Oid;

use super::inputs;
use super::meter::{Sharing, Terms};
use crate::catalog::Registration;
use crate::model;
use crate::pg::{self, Expression, Node, Site, Volatility};

pub struct Sites<'a, 'q> {
    registrations: &'a [(Oid, Registration)],
    /// Each call of a paid function that is not in a subquery.
    paid: Vec<Node<'q>>,
    /// Some function is not immutable, or is registered.
    has_costly: bool,
    /// The functions of the calls that are in no other call's arguments.
    outermost: Vec<Oid>,
    /// The function of each call in a subquery that reads the row.
    nested: Vec<Oid>,
    /// The whole expression's inputs. None if no two rows may share anything.
    inputs: Option<Vec<Node<'q>>>,
    /// The paid calls that the node makes outside the expression too.
    repeated: Vec<Node<'q>>,
}

impl<'a, 'q> Sites<'a, 'q> {
    /// `others` are the node's other expressions.
    pub fn new(
        expression: Node<'q>,
        others: &[Node<'q>],
        registrations: &'a [(Oid, Registration)],
    ) -> Self {
        let inputs = inputs::find(expression).map(|own| own.varying);
        let mut sites = Self {
            registrations,
            paid: Vec::new(),
            has_costly: false,
            outermost: outermost_functions(expression),
            nested: Vec::new(),
            inputs,
            repeated: Vec::new(),
        };
        sites.has_costly = expression.user_functions().into_iter().any(|own| sites.is_costly(own));
        let is_paid = |node: &Node| node.functions().into_iter().any(|own| sites.is_paid(own));
        sites.paid = expression.walk().filter(is_paid).collect();
        let is_repeated = |call: &Node| {
            is_shareable(*call)
                && others.iter().flat_map(|own| own.walk()).any(|own| own.equals(*call))
        };
        sites.repeated = sites.paid.iter().copied().filter(is_repeated).collect();
        sites
    }

    /// Notes the calls in the subqueries of one of the expression's compiled parts.
    pub fn survey(&mut self, part: &Expression<'q>) {
        part.intercept(&mut |site| {
            let is_nested = site.is_in_subquery && part.source().has_subquery();
            self.nested.extend(is_nested.then_some(site.function));
            None
        });
    }

    fn registration(&self, function: Oid) -> Option<&Registration> {
        self.registrations.iter().find(|own| own.0 == function).map(|own| &own.1)
    }

    fn is_costly(&self, function: Oid) -> bool {
        pg::volatility(function) != Volatility::Immutable || self.registration(function).is_some()
    }

    /// Beside a costly function, another is taken for a helper if it is compiled code, as an operator
    /// of pgvector is, or only prepares an argument.
    fn is_paid(&self, function: Oid) -> bool {
        let is_helper =
            || self.has_costly && (pg::is_native(function) || !self.outermost.contains(&function));
        pg::is_defined_by_user(function) && (self.is_costly(function) || !is_helper())
    }

    /// In a subquery, compiled code may be a type's own comparison.
    fn is_paid_in_subquery(&self, function: Oid) -> bool {
        pg::is_defined_by_user(function) && (self.is_costly(function) || !pg::is_native(function))
    }

    /// Whether some call in a part of the expression can wait for a batch or a model.
    pub fn has_batch(&self, part: Node) -> bool {
        part.user_functions().into_iter().any(|own| {
            model::Function::of(own).is_some()
                || self.registration(own).is_some_and(|own| own.batch.is_some())
        })
    }

    /// For a call in the expression. `is_replayed` if its part may be evaluated again for one row.
    pub fn terms(&self, site: Site, is_replayed: bool) -> Option<Terms> {
        let Site { function, call, is_in_subquery, .. } = site;
        let is_replayed = is_replayed && !is_in_subquery;
        let is_paid = match is_in_subquery {
            true => self.is_paid_in_subquery(function),
            false => self.is_paid(function),
        };
        let batch = self.registration(function).and_then(|own| own.batch).filter(|_| is_replayed);
        let model = model::Function::of(function);
        let sharing = if model.is_some() {
            Sharing::Node
        } else if !is_paid || !is_shareable(call) {
            Sharing::Nobody
        } else if is_in_subquery {
            if self.places_of(function) > 1 { Sharing::Row } else { Sharing::Nobody }
        } else if self.is_repeated(call) || self.reads_less(call) {
            Sharing::Node
        } else if batch.is_some() && self.inputs.is_some() {
            Sharing::Batch
        } else if self.places_of(function) > 1 {
            Sharing::Row
        } else {
            Sharing::Nobody
        };
        (is_paid || is_replayed && pg::volatility(function) == Volatility::Volatile)
            .then_some(Terms { is_paid, is_replayed, sharing, batch, ..self.plain_terms(site) })
    }

    /// The places that call a function.
    fn places_of(&self, function: Oid) -> usize {
        let all =
            self.paid.iter().flat_map(|own| own.functions()).chain(self.nested.iter().copied());
        all.filter(|&own| own == function).count()
    }

    /// For a call in another of the node's expressions, if the expression has the same one.
    pub fn terms_outside(&self, site: Site) -> Option<Terms> {
        (!site.is_in_subquery && self.is_repeated(site.call)).then(|| self.plain_terms(site))
    }

    /// Those of a paid call that is made at once, and whose result the whole node shares.
    fn plain_terms(&self, Site { function, collation, .. }: Site) -> Terms {
        Terms {
            function,
            collation,
            is_paid: true,
            is_score: false,
            is_replayed: false,
            sharing: Sharing::Node,
            batch: None,
            model: model::Function::of(function),
            memory: None,
            price: self.registration(function).and_then(|own| own.price),
        }
    }

    /// Whether a call's result may serve any other with equal arguments.
    pub fn can_share(&self, site: Site) -> bool {
        !site.is_in_subquery && is_shareable(site.call)
    }

    pub fn is_repeated(&self, call: Node) -> bool {
        self.repeated.iter().any(|own| own.equals(call))
    }

    /// Whether rows that differ elsewhere can agree on a call, as the pairs of a join do on one side.
    fn reads_less(&self, call: Node) -> bool {
        let (Some(all), Some(own)) = (&self.inputs, inputs::find(call)) else { return false };
        !all.iter().all(|&input| own.varying.iter().any(|other| other.equals(input)))
    }

    /// The calls that one evaluation surely pays for, and the most that it can, if no place makes several,
    /// as one under `ANY` or in a subquery may. Each is at least 1.
    pub fn calls_per_row(&self, expression: Node<'q>) -> [u64; 2] {
        let columns = Vec::from_iter(expression.walk().filter(|&node| inputs::is_input(node)));
        let has_all_columns =
            |call: Node| columns.iter().all(|&own| call.walk().any(|its| its.equals(own)));
        let (mut pending, mut sure) = (vec![expression], Vec::new());
        while let Some(node) = pending.pop() {
            sure.extend((self.paid.contains(&node) && has_all_columns(node)).then_some(node));
            pending.extend(inputs::sure_arguments(node));
        }
        let nested = self.nested.iter().filter(|&&own| self.is_paid_in_subquery(own)).count();
        [(&sure, 0), (&self.paid, nested)].map(|(calls, nested)| {
            let is_new = |&(place, &call): &(usize, &Node)| {
                !is_shareable(call) || !calls[..place].iter().any(|other| other.equals(call))
            };
            (calls.iter().enumerate().filter(is_new).count() + nested).max(1) as u64
        })
    }
}

fn outermost_functions(expression: Node) -> Vec<Oid> {
    let (mut pending, mut found) = (vec![expression], Vec::new());
    while let Some(node) = pending.pop() {
        let before = found.len();
        found.extend(
            node.functions()
                .into_iter()
                .filter(|&own| pg::is_defined_by_user(own) && !pg::is_native(own)),
        );
        if found.len() == before {
            pending.extend(node.children());
        }
    }
    found
}

/// Whether two calls like this one give the same for the same arguments. One that reads nothing of
/// the row and is volatile is a draw, as `uuid_generate_v4()` is.
fn is_shareable(call: Node) -> bool {
    call.walk().any(inputs::is_input) || !call.has_volatile_function()
}

//! Moves a column's expression up to where it is read.
//!
//! The column becomes NULL, and its relation gains a column for each value that the expression
//! needs from there. That changes no result as long as nothing else reads the column.

use pgrx::pg_sys::{
    self, CTEMaterialize, CommonTableExpr, NodeTag, Oid, PlaceHolderVar, RTEKind, RangeTblEntry,
    Var,
};

use super::paid::{Behind, Paid};
use super::scope::Scope;
use super::{Obstacle, Pulled};
use crate::filter::plan::level::Level;
use crate::filter::plan::{inlining, messages};
use crate::pg::{self, Branch, Node, Planner, Ref, Volatility};

/// A plan node's output has room for only so many columns.
const MAX_COLUMNS: usize = 1600;

/// Its planner is at the trigger. So no relation of the query has been planned, except CTEs, and
/// the subqueries in its range table are the planner's own to change.
pub struct PullUp<'a> {
    root: Planner<'a>,
    paid: Paid<'a>,
    /// The CTEs that are now scanned as a copy.
    copied: Vec<Ref<'a, CommonTableExpr>>,
    /// Something was moved out of a view's definition.
    has_entered_view: bool,
}

/// Where an expression is evaluated.
#[derive(Clone, Copy)]
struct Place<'p, 'a> {
    scope: &'p Scope<'a>,
    /// The joins that lie between it and its relations.
    joins: Branch<'a>,
    /// The other expressions of the query that have been taken out of its tree.
    taken: &'p [Node<'a>],
}

/// A subquery, or a copy of a CTE, that can be changed.
struct Opened<'a> {
    scope: Scope<'a>,
    with: Option<Ref<'a, CommonTableExpr>>,
}

/// An expression over some new columns, and the values that those are to have.
struct Split<'a> {
    above: Node<'a>,
    values: Vec<Node<'a>>,
}

impl<'a> PullUp<'a> {
    /// # Safety
    ///
    /// `root` is at the trigger for as long as this is used.
    pub unsafe fn new(root: Planner<'a>, paid: Paid<'a>) -> Self {
        Self { root, paid, copied: Vec::new(), has_entered_view: false }
    }

    /// `has_list` if the filter computes the select list, which then gets its calls' results.
    pub fn run(
        mut self,
        level: Level<'a>,
        written: Node<'a>,
        taken: &[Node<'a>],
        has_list: bool,
    ) -> Pulled<'a> {
        let (root, scope, relations) = (self.root, &Scope::of(self.root), level.relations());
        let mut columns = self.paid.columns(scope, written, false);
        // Another level's column is the same for all the rows of this one.
        columns.retain(|own| !root.relations_read(own.column).is_disjoint(&relations));
        let mut predicate = written;
        if !columns.is_empty() {
            let place = Place { scope, joins: level.top, taken };
            let query = root.parse();
            let numbers = 1..=if has_list { query.outputs().len() as i16 } else { 0 };
            // SAFETY: the planner is at the trigger, and each column is put back below.
            let selected = numbers.clone().map(|number| unsafe { query.take_output(number) });
            let mut readers = Vec::from_iter([written].into_iter().chain(selected));
            self.pull_columns(place, &mut readers, columns);
            predicate = inlining::simplified(root, readers[0]);
            for (number, &value) in numbers.zip(&readers[1..]) {
                // SAFETY: it is the old column, with the query's own expressions in place of columns.
                unsafe { query.set_output(number, inlining::simplified(root, value)) };
            }
            self.paid = Paid::new(root, predicate);
        }
        let is_hidden =
            |node: Node| node.is_column() && !written.walk().any(|own| own.equals(node));
        let visible = match self.has_entered_view {
            true => predicate.replace(|node| is_hidden(node).then(|| node.null_like())),
            false => predicate,
        };
        self.drop_unread(scope, relations, &[taken, &[predicate]].concat());
        self.drop_copied_plans();
        Pulled { predicate, visible }
    }

    fn pull(&mut self, place: Place<'_, 'a>, expression: Node<'a>, is_argument: bool) -> Node<'a> {
        pg::check_stack_depth();
        let columns = self.paid.columns(place.scope, expression, is_argument);
        let mut readers = [expression];
        self.pull_columns(place, &mut readers, columns);
        readers[0]
    }

    /// `readers` are out of the query's tree, and are all that may read the columns.
    fn pull_columns(
        &mut self,
        place: Place<'_, 'a>,
        readers: &mut [Node<'a>],
        columns: Vec<Behind<'a>>,
    ) {
        for (index, &behind @ Behind { column, .. }) in columns.iter().enumerate() {
            if columns[..index].iter().any(|earlier| earlier.column.equals(column)) {
                continue;
            }
            // What is inside a placeholder is computed below, and so is another reader.
            let with = |new: Node<'a>| {
                let swap = |node: Node<'a>| {
                    node.is_column().then(|| if node.equals(column) { new.copy() } else { node })
                };
                Vec::from_iter(readers.iter().map(|own| own.replace(swap)))
            };
            let taken = &[place.taken, &with(column.null_like())].concat();
            let place = Place { taken, ..place };
            let new = match column.cast::<PlaceHolderVar>() {
                Some(own) => self.pull_placeholder(place, own, behind),
                None => self.pull_variable(place, column.cast().expect("it is a column"), behind),
            };
            let pulled = with(new.unwrap_or_else(|obstacle| refuse(behind.function, obstacle)));
            readers.copy_from_slice(&pulled);
        }
    }

    /// A flattened subquery's column, which the planner would compute below an outer join.
    fn pull_placeholder(
        &mut self,
        place: Place<'_, 'a>,
        column: Ref<'a, PlaceHolderVar>,
        behind: Behind<'a>,
    ) -> Result<Node<'a>, Obstacle> {
        require(column.phlevelsup == 0, Obstacle::Nested)?;
        require(!place.scope.reads(place.taken).has_placeholder(column), Obstacle::ReadElsewhere)?;
        let (root, value) = (self.root, self.pull(place, column.phexpr(), behind.is_argument));
        if column.phrels().into_iter().all(|own| place.joins.nulling_joins(own).is_empty()) {
            return Ok(value);
        }
        // SAFETY: the planner is at the trigger, and each value is a constant or was in the placeholder.
        let export = |_, value| unsafe { root.placeholder_beside(column, value) };
        Ok(self.split(place.scope, value, &[], true, behind, export)?.above)
    }

    fn pull_variable(
        &mut self,
        place: Place<'_, 'a>,
        column: Ref<'a, Var>,
        behind: Behind<'a>,
    ) -> Result<Node<'a>, Obstacle> {
        require(column.varlevelsup == 0, Obstacle::Nested)?;
        let (index, reads) = (column.varno, place.scope.reads(place.taken));
        require(column.varattno != 0 && !reads.has_column(index, 0), Obstacle::WholeRow)?;
        require(!reads.has_column(index, column.varattno), Obstacle::ReadElsewhere)?;
        let (query, number) = (place.scope.query(), column.varattno as usize);
        let (entry, is_nullable) =
            (query.entry(index), !place.joins.nulling_joins(index).is_empty());
        let mut row = match (entry.rtekind, &entry.values_lists()[..]) {
            (RTEKind::RTE_SUBQUERY | RTEKind::RTE_CTE, _) => {
                return self.pull_output(place.scope, column, is_nullable, behind);
            }
            (RTEKind::RTE_VALUES, [row]) => row.clone(),
            (RTEKind::RTE_FUNCTION, _) => {
                require(!reads.has_relation(index), Obstacle::ReadElsewhere)?;
                let mut row = vec![column.node().null_like(); number];
                row[number - 1] = function_result(query, column).ok_or(Obstacle::Nested)?;
                row
            }
            _ => return Err(Obstacle::Nested),
        };
        // What is left is a LATERAL item of one row, whose values read the query's own columns.
        let value = std::mem::replace(&mut row[number - 1], column.node().null_like());
        // SAFETY: the planner is at the trigger, and only this expression read the column.
        unsafe { query.set_row(index, &row) };
        let value = self.pull(place, value, behind.is_argument);
        if !is_nullable {
            return Ok(value);
        }
        let split =
            self.split(place.scope, value, &[], true, behind, new_columns(column, row.len()))?;
        // SAFETY: as above, and the new values were parts of the old one.
        unsafe { query.set_row(index, &[row, split.values].concat()) };
        Ok(split.above)
    }

    /// A column of a subquery or of a CTE.
    fn pull_output(
        &mut self,
        scope: &Scope<'a>,
        column: Ref<'a, Var>,
        is_nullable: bool,
        behind: Behind<'a>,
    ) -> Result<Node<'a>, Obstacle> {
        let (entry, number) = (scope.query().entry(column.varno), column.varattno);
        require(!entry.security_barrier, Obstacle::Barrier)?;
        let opened = open(scope, entry)?;
        let (rows, branches) = (opened.scope.query(), opened.scope.branches());
        let entries = rows.nested().into_iter().flat_map(|(own, _)| own.rtable());
        self.has_entered_view |= entries.chain([entry]).any(is_view);
        require(!is_key(&opened.scope, number), Obstacle::Key)?;

        // A branch with no paid call keeps its column.
        let mut values = Vec::new();
        for scope in &branches {
            let output = scope.outputs(number)[0].1;
            if self.paid.find(scope, output, behind.is_argument).is_none() {
                values.push(None);
                continue;
            }
            require(!is_key(scope, number), Obstacle::Key)?;
            // SAFETY: the planner is at the trigger, and only one expression above read the column.
            let output = unsafe { scope.query().take_output(number) };
            let place = Place { scope, joins: scope.query().joins(), taken: &[] };
            let output = self.pull(place, output, behind.is_argument);
            self.drop_unread(scope, place.joins.relations(), &[output]);
            values.push(Some(output.coerced(column.vartype).ok_or(Obstacle::Nested)?));
        }
        let split = |scope: &Scope<'a>, value: Option<Node<'a>>, width: usize| {
            let Some(value) = value else {
                return Ok(Split { above: column.node(), values: vec![] });
            };
            let keys =
                scope.query().targetList().into_iter().filter(|own| own.ressortgroupref != 0);
            let keys = Vec::from_iter(keys.map(|own| own.expr()));
            self.split(scope, value, &keys, is_nullable, behind, new_columns(column, width))
        };
        let width = rows.outputs().len();
        let splits = branches.iter().zip(&values).map(|(scope, &value)| split(scope, value, width));
        let splits = splits.collect::<Result<Vec<_>, _>>()?;
        let (above, new_rows) = if splits.iter().all(|own| own.above.equals(splits[0].above)) {
            (splits[0].above, splits.into_iter().map(|own| own.values).collect())
        } else {
            // Each branch gets columns of its own, which the others leave NULL. The first is true.
            let (mut above, mut new_rows) = (column.node(), vec![Vec::new(); branches.len()]);
            for (index, scope) in branches.iter().enumerate().filter(|own| values[own.0].is_some())
            {
                let (width, mark) =
                    (width + new_rows[0].len(), self.root.arena().value(true).constant());
                require(width < MAX_COLUMNS, Obstacle::Nested)?;
                let own = split(scope, values[index], width + 1)?;
                above = choice(new_columns(column, width)(0, mark), own.above, Some(above));
                for (other, row) in new_rows.iter_mut().enumerate() {
                    let all = [mark].into_iter().chain(own.values.iter().copied());
                    row.extend(all.map(|own| if other == index { own } else { own.null_like() }));
                }
            }
            (above, new_rows)
        };
        require(width + new_rows[0].len() <= MAX_COLUMNS, Obstacle::Nested)?;
        // SAFETY: `open` has checked the set operations, and each value was in its branch's column.
        unsafe { rows.add_outputs(&new_rows) };
        self.close(scope, column.varno, opened);
        Ok(above)
    }

    fn close(&mut self, scope: &Scope<'a>, index: i32, opened: Opened<'a>) {
        // SAFETY: the planner is at the trigger, `open` has checked the CTE, and every caller has
        // checked that nothing reads the whole row.
        unsafe { scope.query().set_rows(index, opened.scope.query(), opened.with) };
        self.copied.extend(opened.with);
    }

    /// Parts an expression into what moves up, and the values that only its own query can compute.
    /// `export` gives the column that will hold a value, given its place among them.
    ///
    /// Where an outer join has added NULLs the expression must be NULL too. Unless it is strict, one
    /// more column tells those rows apart.
    fn split(
        &self,
        scope: &Scope<'a>,
        expression: Node<'a>,
        keys: &[Node<'a>],
        is_nullable: bool,
        behind: Behind<'a>,
        export: impl Fn(usize, Node<'a>) -> Node<'a>,
    ) -> Result<Split<'a>, Obstacle> {
        let (mut values, mut columns) = (Vec::<Node>::new(), Vec::new());
        let mut above = expression.replace(|node| {
            (must_stay(node) || keys.iter().any(|key| key.equals(node))).then(|| {
                let seen =
                    values.iter().position(|own| own.equals(node) && !own.has_volatile_function());
                let place = seen.unwrap_or_else(|| {
                    columns.push(export(values.len(), node));
                    values.push(node);
                    values.len() - 1
                });
                columns[place].copy()
            })
        });
        // The paid columns among these have been pulled up already.
        let mut others = values.iter().filter(|own| !own.is_column());
        let is_paid = |&own: &Node<'a>| self.paid.find(scope, own, behind.is_argument).is_some();
        require(!others.any(is_paid), Obstacle::Nested)?;
        if is_nullable && (values.is_empty() || !is_strict_in_columns(above)) {
            let mark = self.root.arena().value(true).constant();
            above = choice(export(values.len(), mark), above, None);
            values.push(mark);
        }
        Ok(Split { above, values })
    }

    /// Makes NULL the columns of some relations that nothing reads, and that would still be paid for.
    /// Those that cannot be changed are left, since they are no part of the predicate.
    fn drop_unread(&mut self, scope: &Scope<'a>, relations: pg::Relids, taken: &[Node<'a>]) {
        pg::check_stack_depth();
        for index in relations {
            let entry = scope.query().entry(index);
            let inner = match scope.cte(entry) {
                Some((owner, with)) => Some(owner.enter(with.ctequery())),
                None => entry.subquery().map(|rows| scope.enter(rows)),
            };
            let Some(inner) = inner.filter(|own| !is_free(&self.paid, own, 0)) else { continue };
            let reads = scope.reads(taken);
            let is_unread = |&number: &i16| {
                !reads.has_column(index, 0)
                    && !reads.has_column(index, number)
                    && !is_key(&inner, number)
            };
            let unread = (1..=inner.query().outputs().len() as i16).filter(is_unread);
            let unread =
                Vec::from_iter(unread.filter(|&number| !is_free(&self.paid, &inner, number)));
            let opened = (!unread.is_empty()).then(|| open(scope, entry).ok());
            let Some(opened) = opened.flatten() else { continue };
            for branch in opened.scope.branches() {
                for &number in &unread {
                    let is_set = branch.outputs(number)[0].1.walk().any(Node::is_set_returning);
                    if !is_set && !is_key(&branch, number) {
                        // SAFETY: the planner is at the trigger, and nothing reads the column.
                        unsafe { branch.query().take_output(number) };
                    }
                }
                self.drop_unread(&branch, branch.query().joins().relations(), &[]);
            }
            self.close(scope, index, opened);
        }
    }

    /// A CTE whose one scan now reads a copy would never run, but EXPLAIN would show and cost it.
    fn drop_copied_plans(&self) {
        // Further down, the plan also tells its scans of changed parameters.
        if self.root.query_level > 1 {
            return;
        }
        // The query's own CTEs and sublinks have been planned, so only its subqueries can need one.
        let query = self.root.parse();
        let nested =
            query.rtable().into_iter().filter_map(|own| own.subquery()).flat_map(Ref::nested);
        let mut scanned = Vec::new();
        for (inner, depth) in nested.map(|(inner, depth)| (inner, depth + 1)).chain([(query, 0)]) {
            let is_scan = |own: &Ref<RangeTblEntry>| {
                own.rtekind == RTEKind::RTE_CTE && own.ctelevelsup == depth
            };
            scanned.extend(inner.rtable().into_iter().filter(is_scan).map(|own| own.ctename()));
        }
        for &with in self.copied.iter().filter(|own| !scanned.contains(&own.ctename())) {
            // SAFETY: no scan of it is left to plan, and `open` has checked that it only reads.
            unsafe { self.root.drop_cte_plan(with) };
        }
    }
}

/// Whether a column of a query, or each for 0, costs nothing when it is not read.
fn is_free<'a>(paid: &Paid<'a>, scope: &Scope<'a>, number: i16) -> bool {
    !scope.outputs(number).iter().any(|(scope, value)| paid.is_wasted(scope, *value))
}

/// A subquery or a CTE, if its columns can be changed without changing its rows.
fn open<'a>(scope: &Scope<'a>, entry: Ref<'a, RangeTblEntry>) -> Result<Opened<'a>, Obstacle> {
    let opened = match scope.cte(entry) {
        Some((owner, with)) => {
            let (rows, is_forced) = (with.ctequery(), CTEMaterialize::CTEMaterializeAlways);
            require(with.ctematerialized != is_forced, Obstacle::Materialized)?;
            require(
                with.cterefcount == 1 && !with.cterecursive && rows.only_reads(),
                Obstacle::SharedCte,
            )?;
            Opened { scope: owner.enter(rows.copy()), with: Some(with) }
        }
        None => {
            Opened { scope: scope.enter(entry.subquery().ok_or(Obstacle::Nested)?), with: None }
        }
    };
    require(!opened.scope.query().compares_branches(), Obstacle::Key)?;
    let is_plain = |own: &Scope| own.query().setOperations().is_none();
    require(opened.scope.branches().iter().all(is_plain), Obstacle::Nested)?;
    Ok(opened)
}

/// Whether a query sorts, groups or de-duplicates by one of its columns.
fn is_key(scope: &Scope, number: i16) -> bool {
    scope.query().outputs()[number as usize - 1].ressortgroupref != 0
}

/// Before PostgreSQL 16 a view's subquery has an entry for the view, and from then it is one.
fn is_view(entry: Ref<RangeTblEntry>) -> bool {
    entry.relkind as u8 == pg_sys::RELKIND_VIEW
}

/// Whether a node has its value only in the query that it was written in, or draws one for each row.
fn must_stay(node: Node) -> bool {
    use NodeTag::*;
    let is_draw = node.cast::<pg_sys::FuncExpr>().is_some_and(|call| {
        call.args().is_empty() && pg::volatility(call.funcid) == Volatility::Volatile
    });
    is_draw
        || node.is_column()
        || node.is_set_returning()
        || matches!(node.tag(), T_Aggref | T_WindowFunc | T_GroupingFunc | T_SubLink)
}

fn is_strict_in_columns(expression: Node) -> bool {
    // A placeholder is NULL as a whole, whatever is in it.
    expression.replace(|node| node.is_column().then(|| node.null_like())).is_strict()
}

/// The column of a function in FROM as an expression, if the function gives one row.
fn function_result<'a>(query: Ref<'a, pg_sys::Query>, column: Ref<'a, Var>) -> Option<Node<'a>> {
    let entry = query.entry(column.varno);
    let [function] = entry.functions()[..] else { return None };
    let call = Some(function.funcexpr()).filter(|own| !own.is_set_returning())?;
    let mut fields = query.fields(call).into_iter().map(|own| own.1).peekable();
    let is_selected = |own: &Node| {
        own.cast::<pg_sys::FieldSelect>().is_some_and(|own| own.fieldnum == column.varattno)
    };
    let value = match fields.peek() {
        Some(_) => fields.find(is_selected)?,
        None => Some(call).filter(|_| column.varattno == 1)?,
    };
    (value.kind() == column.vartype).then_some(value)
}

/// Makes the columns that a relation of this width is about to gain.
fn new_columns<'a>(old: Ref<'a, Var>, width: usize) -> impl Fn(usize, Node<'a>) -> Node<'a> {
    // SAFETY: each caller appends the values in this order, or else raises an error.
    move |place, value| unsafe { old.sibling((width + place + 1) as i16, value) }
}

/// `CASE WHEN test THEN then ELSE otherwise END`, under the collation of `then`.
fn choice<'a>(test: Node<'a>, then: Node<'a>, otherwise: Option<Node<'a>>) -> Node<'a> {
    test.case(then, otherwise).collated(then.collation())
}

fn require(holds: bool, obstacle: Obstacle) -> Result<(), Obstacle> {
    holds.then_some(()).ok_or(obstacle)
}

fn refuse(function: Oid, obstacle: Obstacle) -> ! {
    messages::call_outside(function, obstacle).raise()
}

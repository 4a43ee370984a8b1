//! Has PostgreSQL plan and run each draw.

use std::ffi::CStr;
use std::rc::Rc;
use std::time::{Duration, Instant};

use approx_estimate::{Draw, Full, Layout, Row, Sample, Source};
use pgrx::pg_sys::{self, PlannedStmt, Query};

use super::groups::Groups;
use super::queries::{Inner, Rows};
use super::sampler;
use super::table::Table;
use crate::pg::{self, Arena, Ref, ResultRow};

const WORTH_PLANNING: f64 = 10_000.0;
const FAR_BETTER: f64 = 4.0;

type Plan<'a> = Ref<'a, PlannedStmt>;

pub struct Reader<'a> {
    pub text: &'a CStr,
    pub exact: Plan<'a>,
    /// By kind of draw. There is only the first if there is no inner table.
    queries: Vec<Ref<'a, Query>>,
    /// For the first two, the last plan that was priced, and its share of the table.
    priced: [Option<(Plan<'a>, f64)>; 2],
    tables: [Rc<Table>; 2],
    values: Vec<usize>,
    pub groups: Groups<'a>,
    settings: Vec<(&'static str, String)>,
    /// The time of the calls that have ended, and when the present one began.
    pub clock: (Duration, Instant),
}

impl<'a> Reader<'a> {
    pub fn new(
        text: &'a CStr,
        exact: Plan<'a>,
        (rows, table): (Rows<'a>, Table),
        inner: Option<Inner<'a>>,
        groups: Groups<'a>,
        started: Instant,
    ) -> Self {
        let others = inner.iter().flat_map(|inner| [inner.counted, inner.concurrent]);
        let queries = [rows.query].into_iter().chain(others).collect();
        let tables = [table, inner.map(|inner| inner.table).unwrap_or_default()].map(Rc::new);
        let mut settings = vec![("jit", "off".to_owned())];
        // SAFETY: both are settings, which only this thread writes.
        let (cache, page_cost) = unsafe { (pg_sys::effective_cache_size, pg_sys::seq_page_cost) };
        // The planner takes a few scattered pages for uncached, even where all would fit in memory.
        if tables[0].pages + tables[1].pages <= cache as u64 {
            settings.push(("random_page_cost", page_cost.to_string()));
        }
        Self {
            text,
            exact,
            queries,
            priced: [None; 2],
            tables,
            values: rows.values,
            groups,
            settings,
            clock: (Duration::ZERO, started),
        }
    }

    /// Runs `work` with a draw's samples set, and gives it memory for the draw, the draw's kind
    /// and its share of the outer table.
    fn with_draw<T>(
        &mut self,
        draw: &Draw,
        work: impl FnOnce(&mut Self, Arena, usize, f64) -> T,
    ) -> T {
        let all_pages = || Sample::new(Layout::whole(self.tables[1].pages), 0, 0);
        let (kind, samples) = match draw.clone() {
            Draw::Indexed(outer) => (0, [outer, all_pages()]),
            Draw::Counted(outer) => (1, [outer, all_pages()]),
            Draw::Concurrent(outer, inner) => (2, [outer, inner]),
        };
        let fraction = samples[0].fraction();
        sampler::with_samples(self.tables.clone().into_iter().zip(samples), || {
            pg::with_scratch(|scratch| work(self, scratch, kind, fraction))
        })
    }

    fn plan<'s>(&self, scratch: Arena<'s>, kind: usize) -> Plan<'s>
    where
        'a: 's,
    {
        let settings = self.settings.iter().map(|(name, value)| (*name, value.as_str()));
        pg::with_settings(settings, || scratch.adopt(self.queries[kind]).plan(self.text, false))
    }

    /// The plan that was priced, unless a new one is far better. The planner would give up on an index too soon.
    fn plan_to_run<'s>(&self, scratch: Arena<'s>, kind: usize, fraction: f64) -> Plan<'s>
    where
        'a: 's,
    {
        let Some((priced, its_fraction)) = self.priced.get(kind).copied().flatten() else {
            return self.plan(scratch, kind);
        };
        let scaled = cost(priced) * fraction / its_fraction;
        let new = (scaled > WORTH_PLANNING).then(|| self.plan(scratch, kind));
        new.filter(|&new| FAR_BETTER * cost(new) < scaled).unwrap_or(priced)
    }

    /// The plan's columns are those that `queries` lists.
    fn run(
        &mut self,
        plan: Plan,
        is_counted: bool,
        visit: &mut dyn FnMut(Row) -> bool,
    ) -> Result<(), Full> {
        let first_key = if is_counted { 3 } else { 1 };
        let first_value = first_key + self.groups.width();
        // A row is passed on when the next one begins, since only then are its pages known.
        let (mut open, mut values, mut pages) = (None, Vec::new(), Vec::new());
        let mut outcome = Ok(());
        plan.for_each_row(self.text, |row: ResultRow| {
            let integer = |column| row.value(column).get::<i64>().map(|own| own as u64);
            let Some(rank) = integer(0) else { return true };
            let number = is_counted.then(|| integer(1));
            if number.is_none() || open.is_none_or(|(_, _, own)| own != number) {
                if let Some((rank, group, _)) = open.take()
                    && !visit(Row { rank, group, values: &values, pages: &pages })
                {
                    return false;
                }
                let Ok(group) = self.groups.number(|key| row.value(first_key + key)) else {
                    outcome = Err(Full);
                    return false;
                };
                open = Some((rank, group, number));
                values.clear();
                values.extend(
                    self.values.iter().map(|&place| row.value(first_value + place).get::<f64>()),
                );
                pages.clear();
            }
            let page = if is_counted { integer(2) } else { None };
            pages.extend(page.filter(|page| pages.last() != Some(page)));
            true
        });
        if let Some((rank, group, _)) = open {
            visit(Row { rank, group, values: &values, pages: &pages });
        }
        outcome
    }
}

fn cost(plan: Plan) -> f64 {
    plan.planTree().total_cost
}

impl Source for Reader<'_> {
    fn read(&mut self, draw: &Draw, visit: &mut dyn FnMut(Row) -> bool) -> Result<(), Full> {
        self.with_draw(draw, |reader, scratch, kind, fraction| {
            let plan = reader.plan_to_run(scratch, kind, fraction);
            reader.run(plan, matches!(draw, Draw::Counted(_)), visit)
        })
    }

    fn cost(&mut self, draw: &Draw) -> f64 {
        self.with_draw(draw, |reader, scratch, kind, fraction| {
            let plan = reader.plan(scratch, kind);
            if let Some(priced) = reader.priced.get_mut(kind) {
                *priced = Some((plan.copy_to(reader.exact.arena()), fraction));
            }
            cost(plan)
        })
    }

    fn exact_cost(&mut self) -> f64 {
        cost(self.exact)
    }

    fn elapsed(&self) -> Duration {
        self.clock.0 + self.clock.1.elapsed()
    }
}

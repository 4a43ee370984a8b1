//! The rule for using an answer again.

use std::ffi::CStr;
use std::hash::Hasher;

use approx_answers::reuse::{Circumstances, Description, Environment, reach};
use approx_answers::{Identity, Kept, Key, Log, Memory, Reach, RunId};
use siphasher::sip128::SipHasher13;

#[derive(Clone, Default)]
struct Case {
    expression: Description,
    now: Circumstances,
    hidden: Vec<String>,
    zone: &'static str,
    constant: u8,
}

impl Environment for Case {
    fn hidden_columns(&self) -> Vec<String> {
        self.hidden.clone()
    }

    fn setting(&self, name: &CStr) -> Vec<u8> {
        if name == c"TimeZone" { self.zone.into() } else { Vec::new() }
    }

    fn hash_fixed_values(&self, hasher: &mut SipHasher13, _: bool) {
        hasher.write_u8(self.constant);
    }
}

fn memory(id: u8, oldest: i64) -> Option<Memory> {
    Some(Memory { id: [0x80 | id; 16], oldest })
}

impl Case {
    /// `f(x) AND g(x)`, with both remembered.
    fn remembered() -> Self {
        let mut case = Self::default();
        (case.expression.shape, case.expression.early_shape) = ("now".into(), "then".into());
        case.expression.functions = vec![(20_000, 1), (20_001, 2)];
        case.now.memories = vec![memory(1, 5), memory(2, 7)];
        case.now.prints_exactly = true;
        case
    }

    fn with(&self, change: impl FnOnce(&mut Self)) -> Self {
        let mut case = self.clone();
        change(&mut case);
        case
    }

    fn identity(&self) -> Identity {
        Identity::new(&self.expression, &self.now, self)
    }
}

#[test]
fn what_is_in_neither_identity_nor_key_shortens_the_reach() {
    let of = |change: fn(&mut Case)| {
        let case = Case::remembered().with(change);
        reach(&case.expression, &case.now)
    };
    assert_eq!(of(|_| ()), Reach::Stored);
    assert_eq!(of(|case| case.expression.draws_values = true), Reach::Row);
    assert_eq!(of(|case| case.expression.has_subquery = true), Reach::Scan);
    assert_eq!(of(|case| case.expression.reads_session = true), Reach::Node);
    assert_eq!(of(|case| case.expression.reads_unnamed_column = true), Reach::Stored);
    assert_eq!(
        of(|case| (case.expression.reads_unnamed_column, case.now.borrows_rights) = (true, true)),
        Reach::Node
    );
    assert_eq!(of(|case| case.now.memories[1] = None), Reach::Retry);
    assert_eq!(of(|case| case.now.memories.clear()), Reach::Retry);
    assert_eq!(
        of(|case| (case.now.prints_values, case.now.prints_exactly) = (true, false)),
        Reach::Retry
    );
}

#[test]
fn all_that_can_change_an_answer_changes_the_identity() {
    let base = Case::remembered();
    let changes: [fn(&mut Case); 6] = [
        |case| case.expression.shape.push('!'),
        |case| case.expression.functions[1].1 = 3,
        |case| case.now.memories[1] = memory(3, 7),
        |case| case.now.role = 10,
        |case| case.hidden.push("salary".into()),
        |case| case.constant = 1,
    ];
    for change in changes {
        assert_ne!(base.with(change).identity(), base.identity());
    }
}

#[test]
fn the_time_zone_counts_only_where_values_are_converted() {
    let depends =
        |case: Case| case.with(|case| case.zone = "Asia/Tokyo").identity() != case.identity();
    assert!(!depends(Case::remembered()));
    assert!(depends(Case::remembered().with(|case| case.expression.reads_settings = true)));
    assert!(depends(Case::remembered().with(|case| case.now.prints_values = true)));
}

#[test]
fn answers_expire_with_the_shortest_lived_memory() {
    let filing = Case::remembered().now.filing().unwrap();
    assert_eq!((filing.id[0], filing.oldest), (0x81, 7));
}

#[test]
fn kept_answers_serve_one_retry_of_the_same_definition_and_role() {
    let case = Case::remembered();
    let survives = |between: &dyn Fn(&mut Kept)| {
        let (mut kept, mut log) = (Kept::default(), Log::default());
        log.push(Key::new(1), true, RunId { started: 0, fingerprint: 0, seed: 0 });
        kept.keep(case.identity(), log);
        between(&mut kept);
        let found = kept.take(&case.identity()).find(Key::new(1), 0, || ());
        found.is_some_and(|found| found.is_reused)
    };
    let replaced = case.with(|case| case.expression.functions[0].1 = 9).identity();
    assert!(survives(&|kept| kept.drop_other_roles(0)));
    assert!(!survives(&|kept| kept.drop_other_roles(10)));
    assert!(!survives(&|kept| kept.forget(20_001)));
    assert!(!survives(&|kept| drop(kept.take(&replaced))));
    assert!(!survives(&|kept| drop(kept.take(&case.identity()))));
}

//! The rule for using an answer again.

use std::ffi::CStr;
use std::hash::Hasher;

use approx_answers::reuse::{
    Circumstances, Description, Environment, Form, Function, is_vouched, reach,
};
use approx_answers::{Identity, Memory, Reach};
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

    fn hash_fixed_values(&self, hasher: &mut SipHasher13, _: Form) {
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
        case.expression.functions = [(20_000, 1), (20_001, 2)]
            .map(|(oid, definition)| Function {
                oid,
                definition,
                legacy_definition: definition,
                is_immutable: false,
            })
            .into();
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
    assert_eq!(of(|case| case.expression.calls_volatile = true), Reach::Retry);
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
        |case| case.expression.functions[1].definition = 3,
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
    assert!(depends(
        Case::remembered().with(|case| case.expression.named_settings = vec!["TimeZone".into()])
    ));
}

#[test]
fn only_remembering_or_immutability_vouches_for_a_function() {
    let vouched = |case: &Case| is_vouched(&case.expression, &case.now);
    let half = Case::remembered().with(|case| case.now.memories[1] = None);
    let immutable = half.with(|case| case.expression.functions[1].is_immutable = true);
    assert_eq!([&Case::remembered(), &half, &immutable].map(vouched), [true, false, true]);
    assert!(!vouched(&immutable.with(|case| case.expression.calls_volatile = true)));
    assert!(!vouched(&immutable.with(|case| case.expression.reads_session = true)));
    assert!(!vouched(&immutable.with(|case| case.now.prints_values = true)));
}

#[test]
fn the_keys_of_version_0_1_0_are_tried_only_where_they_were_whole() {
    let legacy =
        |case: &Case| Identity::legacy(&case.expression, &case.now, case).map(|own| own.secret());
    let base = Case::remembered();
    let printed = base.with(|case| case.expression.functions[0].definition = 9);
    assert_eq!((legacy(&base), legacy(&printed)), (None, Some(base.identity().secret())));
    assert_eq!(legacy(&printed.with(|case| case.now.has_anonymous_rows = true)), None);
    assert_eq!(
        legacy(&printed.with(|case| case.expression.named_settings = vec!["a.b".into()])),
        None
    );
}

//! EXPLAIN's output, in whichever format was asked for.

use std::ffi::c_char;
use std::ptr::null;

use pgrx::pg_sys::{self, ExplainFormat, ExplainState};

use super::{Ref, encode};

/// Where the properties of a plan are printed.
pub type Explain<'a> = Ref<'a, ExplainState>;

impl Explain<'_> {
    pub fn is_text(self) -> bool {
        self.format == ExplainFormat::EXPLAIN_FORMAT_TEXT
    }

    fn string(self, text: &str) -> *mut c_char {
        self.arena().run(|| encode(text))
    }

    pub fn text(self, label: &str, value: &str) {
        // SAFETY: both strings end in a NUL, and are copied.
        unsafe {
            pg_sys::ExplainPropertyText(self.string(label), self.string(value), self.as_ptr())
        }
    }

    pub fn boolean(self, label: &str, value: bool) {
        // SAFETY: the label ends in a NUL, and is copied.
        unsafe { pg_sys::ExplainPropertyBool(self.string(label), value, self.as_ptr()) }
    }

    pub fn integer(self, label: &str, value: i64) {
        // SAFETY: the label ends in a NUL, and the unit may be null.
        unsafe { pg_sys::ExplainPropertyInteger(self.string(label), null(), value, self.as_ptr()) }
    }

    pub fn float(self, label: &str, value: f64, decimals: i32) {
        let label = self.string(label);
        // SAFETY: the label ends in a NUL, and the unit may be null.
        unsafe { pg_sys::ExplainPropertyFloat(label, null(), value, decimals, self.as_ptr()) }
    }

    pub fn list<'s>(self, label: &str, values: impl IntoIterator<Item = &'s str>) {
        let values = Vec::from_iter(values.into_iter().map(|value| self.string(value)));
        let values = self.arena().run(|| super::list(values));
        // SAFETY: the list holds strings that end in a NUL, as the label does.
        unsafe { pg_sys::ExplainPropertyList(self.string(label), values, self.as_ptr()) }
    }

    /// Prints what `members` prints as an object, or else as an array. Only a member of an array
    /// goes without a label. `kind` is its element's name in XML.
    pub fn group(self, kind: &str, label: Option<&str>, is_object: bool, members: impl FnOnce()) {
        let (kind, label) = (self.string(kind), label.map_or(null(), |label| self.string(label)));
        // SAFETY: the strings end in a NUL, and the state's stack of groups grows in the arena.
        self.arena()
            .run(|| unsafe { pg_sys::ExplainOpenGroup(kind, label, is_object, self.as_ptr()) });
        members();
        // SAFETY: this closes the group that was opened above.
        unsafe { pg_sys::ExplainCloseGroup(kind, label, is_object, self.as_ptr()) }
    }
}

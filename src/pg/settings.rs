//! Reading and defining settings.

use std::ffi::{CStr, CString, c_char, c_void};

use pgrx::{GucContext, GucFlags, GucRegistry, GucSetting, pg_sys};

/// A setting's value, whoever may see it. None if there is no such setting.
pub fn setting(name: &CStr) -> Option<CString> {
    // SAFETY: it gives a C string or null, which is copied at once.
    unsafe {
        let value = pg_sys::GetConfigOption(name.as_ptr(), true, false);
        (!value.is_null()).then(|| CStr::from_ptr(value).to_owned())
    }
}

/// The planner's cost of one operator.
pub fn operator_cost() -> f64 {
    // SAFETY: it only reads a setting.
    unsafe { pg_sys::cpu_operator_cost }
}

/// Whether a float's text gives back the same float.
pub fn prints_floats_exactly() -> bool {
    // SAFETY: it only reads a setting.
    unsafe { pg_sys::extra_float_digits > 0 }
}

/// What a text setting may be set to.
pub trait TextCheck {
    /// Goes with the error for any other value.
    const HINT: &'static CStr;

    fn accepts(value: &CStr) -> bool;
}

/// Defines a text setting that every user may set.
pub fn define_checked_setting<C: TextCheck>(
    name: &'static CStr,
    summary: &'static CStr,
    details: &'static CStr,
    value: &'static GucSetting<Option<CString>>,
) {
    unsafe extern "C-unwind" fn check<C: TextCheck>(
        value: *mut *mut c_char,
        _: *mut *mut c_void,
        _: pg_sys::GucSource::Type,
    ) -> bool {
        // SAFETY: PostgreSQL passes a C string or null, and only reads the hint.
        crate::error::boundary(|| unsafe {
            let is_valid = (*value).is_null() || C::accepts(CStr::from_ptr(*value));
            if !is_valid {
                pg_sys::GUC_check_errhint_string = C::HINT.as_ptr().cast_mut();
            }
            is_valid
        })
    }
    let (context, flags) = (GucContext::Userset, GucFlags::default());
    // SAFETY: the hook lets no panic out, and changes neither the value nor its extra.
    unsafe {
        GucRegistry::define_string_guc_with_hooks(
            name,
            summary,
            details,
            value,
            context,
            flags,
            Some(check::<C>),
            None,
            None,
        );
    }
}

/// Makes it an error to set a name with this prefix that has not been defined.
pub fn reserve_setting_prefix(prefix: &CStr) {
    // SAFETY: it copies the C string.
    unsafe { pg_sys::MarkGUCPrefixReserved(prefix.as_ptr()) }
}

/// Runs `work` as a function with SET clauses is run. After an error, the abort puts the settings back.
pub fn with_settings<'a, T>(
    settings: impl IntoIterator<Item = (&'a str, &'a str)>,
    work: impl FnOnce() -> T,
) -> T {
    // SAFETY: the strings end in a NUL, and the level is closed here.
    unsafe {
        let level = pg_sys::NewGUCNestLevel();
        for (name, value) in settings {
            let (context, source) =
                (pg_sys::GucContext::PGC_USERSET, pg_sys::GucSource::PGC_S_SESSION);
            pg_sys::set_config_option(
                super::encode(name),
                super::encode(value),
                context,
                source,
                pg_sys::GucAction::GUC_ACTION_SAVE,
                true,
                0,
                false,
            );
        }
        let result = work();
        pg_sys::AtEOXact_GUC(true, level);
        result
    }
}

//! Foreign servers, their user mappings, and the secrets in those.

use std::ffi::{CStr, c_void};

use pgrx::pg_sys::{self, DefElem, Oid};

use super::{decode_c, encode, items, to_unicode, with_scratch};

/// Names and values, both in Unicode.
pub type Options = Vec<(String, String)>;

pub struct ForeignServer {
    pub id: Oid,
    pub owner: Oid,
    pub wrapper: Oid,
    pub options: Options,
}

impl ForeignServer {
    pub fn named(name: &str) -> Option<Self> {
        // The catalog's cache takes no longer name.
        if super::encoded(name).len() >= pg_sys::NAMEDATALEN as usize {
            return None;
        }
        // SAFETY: it gives null or a server, whose options are a list of them.
        with_scratch(|_| unsafe {
            let server = pg_sys::GetForeignServerByName(encode(name), true).as_ref()?;
            Some(Self {
                id: server.serverid,
                owner: server.owner,
                wrapper: server.fdwid,
                options: read(server.options),
            })
        })
    }

    /// The options of the current role's user mapping, or else of PUBLIC's. There may be neither.
    pub fn mapping(&self) -> Options {
        let cache = pg_sys::SysCacheIdentifier::USERMAPPINGUSERSERVER as i32;
        // SAFETY: the cache has these two keys.
        let exists = |role: Oid| unsafe {
            pg_sys::SearchSysCacheExists(cache, role.into(), self.id.into(), 0.into(), 0.into())
        };
        if !exists(super::role()) && !exists(pg_sys::InvalidOid) {
            return Options::new();
        }
        // SAFETY: it gives a mapping or raises an error.
        with_scratch(|_| unsafe { read((*pg_sys::GetUserMapping(super::role(), self.id)).options) })
    }
}

/// # Safety
///
/// The list is of options as the catalogs keep them.
unsafe fn read(options: *mut pg_sys::List) -> Options {
    // SAFETY: as the caller promises, each has a name and a string.
    let pair = |option: *mut DefElem| unsafe {
        let value = CStr::from_ptr(pg_sys::defGetString(option));
        (decode_c((*option).defname), to_unicode(value.to_bytes()))
    };
    // SAFETY: as the caller promises.
    unsafe { items::<DefElem>(options) }.into_iter().map(pair).collect()
}

pub fn find_wrapper(name: &str) -> Option<Oid> {
    // SAFETY: it takes a C string, and only reads the catalogs.
    let wrapper = unsafe { pg_sys::get_foreign_data_wrapper_oid(encode(name), true) };
    (wrapper != pg_sys::InvalidOid).then_some(wrapper)
}

/// Runs `work` so that no message of its own takes the statement's text to the log.
pub fn with_statement_hidden<T>(work: impl FnOnce() -> T) -> T {
    unsafe extern "C-unwind" {
        fn errhidestmt(hide: bool) -> i32;
        fn errhidecontext(hide: bool) -> i32;
    }
    unsafe extern "C-unwind" fn hide(_: *mut c_void) {
        // SAFETY: PostgreSQL calls this while it builds a message.
        unsafe {
            errhidestmt(true);
            errhidecontext(true);
        }
    }
    struct Restore(*mut pg_sys::ErrorContextCallback);
    impl Drop for Restore {
        fn drop(&mut self) {
            // SAFETY: these were the callbacks of the frames that are still live.
            unsafe { pg_sys::error_context_stack = self.0 };
        }
    }
    // SAFETY: it only reads a global.
    let outer = Restore(unsafe { pg_sys::error_context_stack });
    let mut own = pg_sys::ErrorContextCallback {
        previous: outer.0,
        callback: Some(hide),
        arg: std::ptr::null_mut(),
    };
    // SAFETY: `outer` takes it off again before this frame ends.
    unsafe { pg_sys::error_context_stack = &raw mut own };
    work()
}

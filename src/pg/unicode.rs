//! Text for, and from, the world outside the server, which speaks Unicode.

use std::ffi::CStr;

use pgrx::pg_sys::{self, pg_enc};

use super::{c_string, decode, with_scratch};

const UTF8: i32 = pg_enc::PG_UTF8 as i32;

/// The database's encoding, unless its text is taken to be UTF-8.
fn other_encoding() -> Option<i32> {
    // SAFETY: it only reads a global.
    let encoding = unsafe { pg_sys::GetDatabaseEncoding() };
    (![UTF8, pg_enc::PG_SQL_ASCII as i32].contains(&encoding)).then_some(encoding)
}

/// What some server text says. Under SQL_ASCII, a byte that is not UTF-8 becomes U+FFFD.
pub fn to_unicode(text: &[u8]) -> String {
    if text.is_ascii() || other_encoding().is_none() {
        return String::from_utf8_lossy(text).into_owned();
    }
    with_scratch(|_| {
        // SAFETY: it takes a C string with its length, and gives one.
        let converted = unsafe {
            let own = c_string(text);
            let length = CStr::from_ptr(own).count_bytes() as i32;
            CStr::from_ptr(pg_sys::pg_server_to_any(own, length, UTF8))
        };
        converted.to_string_lossy().into_owned()
    })
}

/// Text as [`decode`] would give it, for a message. A character that the database lacks becomes `?`.
pub fn from_unicode(text: &str) -> String {
    let Some(encoding) = other_encoding() else { return decode(text.as_bytes()).into_owned() };
    // SAFETY: it only reads the catalogs.
    let function = unsafe { pg_sys::FindDefaultConversionProc(UTF8, encoding) };
    let convert = |character: char| {
        let (mut source, mut result) = ([0; 4], [0; 32]);
        let length = character.encode_utf8(&mut source).len() as i32;
        if character.is_ascii() {
            return character.to_string();
        }
        // SAFETY: both buffers have the lengths given. The result ends in a NUL.
        let is_converted = function != pg_sys::InvalidOid
            && length
                == unsafe {
                    let (from, to) = (source.as_mut_ptr(), result.as_mut_ptr());
                    pg_sys::pg_do_encoding_conversion_buf(
                        function, UTF8, encoding, from, length, to, 32, true,
                    )
                };
        let converted = CStr::from_bytes_until_nul(&result).ok().filter(|_| is_converted);
        converted.map_or("?".to_owned(), |own| decode(own.to_bytes()).into_owned())
    };
    text.chars().map(convert).collect()
}

//! The state that is shared while the files of one configuration are read. It collects their faults and warnings.

use std::cell::RefCell;
use std::path::Path;

use crate::faults::Faults;

/// Lives for one reading of a configuration. All its tables hold a shared reference to it, hence the `RefCell`s.
pub struct ReadContext<'a> {
    /// The directory at which relative paths start, other than those in `include`.
    pub working_directory: &'a Path,
    faults: RefCell<Faults>,
    warnings: RefCell<Vec<String>>,
    /// The full names of the keys that were looked up. It is None unless they are being recorded.
    recorded_keys: Option<RefCell<Vec<String>>>,
    /// Returns the full name of every valid key. The list is needed only to say where a misplaced key belongs.
    list_known_keys: fn() -> Vec<String>,
}

impl<'a> ReadContext<'a> {
    pub fn new(working_directory: &'a Path, list_known_keys: fn() -> Vec<String>) -> Self {
        Self {
            working_directory,
            faults: RefCell::default(),
            warnings: RefCell::default(),
            recorded_keys: None,
            list_known_keys,
        }
    }

    /// Returns a context that records every key that is looked up. This is how the list of valid keys is made.
    pub fn for_recording_keys() -> Self {
        Self { recorded_keys: Some(RefCell::default()), ..Self::new(Path::new("/"), Vec::new) }
    }

    pub fn add_fault(&self, fault: String) {
        self.faults.borrow_mut().push(fault);
    }

    pub fn add_warning(&self, warning: String) {
        self.warnings.borrow_mut().push(warning);
    }

    /// Records that a key was looked up, if this context records keys. `table_prefix` is, for example, `server.tls.`.
    pub fn record_key_if_listing(&self, table_prefix: &str, key: &str) {
        if let Some(recorded_keys) = &self.recorded_keys {
            recorded_keys.borrow_mut().push(format!("{table_prefix}{key}"));
        }
    }

    /// Returns the full name of every valid key, such as `server.process.workers`.
    pub fn known_keys(&self) -> Vec<String> {
        (self.list_known_keys)()
    }

    pub fn take_warnings(&self) -> Vec<String> {
        self.warnings.take()
    }

    pub fn into_faults(self) -> Faults {
        self.faults.into_inner()
    }

    pub fn into_recorded_keys(self) -> Vec<String> {
        self.recorded_keys.map(RefCell::into_inner).unwrap_or_default()
    }
}

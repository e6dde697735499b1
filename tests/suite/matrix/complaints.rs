// SPDX-License-Identifier: MPL-2.0

//! Collects GLib's CRITICAL and WARNING messages for the cell whose thread logs them.

use std::cell::RefCell;
use std::sync::{Arc, Mutex, Once};

#[derive(Clone, Default)]
pub struct Complaints(Arc<Mutex<Vec<String>>>);

thread_local! {
    static OF_THREAD: RefCell<Option<Complaints>> = const { RefCell::new(None) };
}

fn log(domain: Option<&str>, level: glib::LogLevel, message: &str) {
    let is_complaint = matches!(level, glib::LogLevel::Critical | glib::LogLevel::Warning);
    match OF_THREAD.with_borrow(Clone::clone) {
        Some(complaints) if is_complaint => {
            complaints.0.lock().unwrap().push(format!("{level:?} in the log: {message}"));
        }
        _ => glib::log_default_handler(domain, level, Some(message)),
    }
}

impl Complaints {
    /// Takes those of the calling thread, until `leave`.
    pub fn enter(&self) {
        static HANDLER: Once = Once::new();
        HANDLER.call_once(|| glib::log_set_default_handler(log));
        OF_THREAD.set(Some(self.clone()));
    }

    pub fn leave(&self) {
        OF_THREAD.set(None);
    }

    pub fn check(&self) -> Result<(), String> {
        self.0.lock().unwrap().first().cloned().map_or(Ok(()), Err)
    }
}

//! What the test that is failing on this thread has said, so that it can be said again after a long log.

use std::cell::RefCell;
use std::sync::Once;

thread_local! {
    static LAST: RefCell<String> = const { RefCell::new(String::new()) };
}

pub fn start_noting() {
    static STARTED: Once = Once::new();
    STARTED.call_once(|| {
        let usual = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            _ = LAST.try_with(|last| last.replace(panic.to_string()));
            usual(panic);
        }));
    });
}

pub fn last() -> String {
    LAST.with_borrow(|last| last.chars().take(1000).collect())
}

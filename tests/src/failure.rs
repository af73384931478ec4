//! Records each thread's last panic message, so that a failing test can print it again after a long log.

use std::cell::RefCell;
use std::sync::Once;

const MAX_MESSAGE_CHARS: usize = 1000;

thread_local! {
    static LAST_MESSAGE: RefCell<String> = const { RefCell::new(String::new()) };
}

/// Installs the panic hook that records the messages. Later calls do nothing.
pub fn start_recording() {
    static STARTED: Once = Once::new();
    STARTED.call_once(|| {
        let previous_hook = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            // This fails only while the thread is exiting, and then nobody reads the message.
            _ = LAST_MESSAGE.try_with(|last| last.replace(panic.to_string()));
            previous_hook(panic);
        }));
    });
}

/// Returns the start of this thread's last panic message.
pub fn last_message() -> String {
    LAST_MESSAGE.with_borrow(|last| last.chars().take(MAX_MESSAGE_CHARS).collect())
}

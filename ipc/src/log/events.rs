//! Turns taberna's own `tracing` events into key-value pairs for the error log.
//!
//! The libraries' events are left out: clients can cause them at will.

use std::fmt::Debug;

use crate::message::Level;
use tracing::field::{Field, Visit};
use tracing::span::{Attributes, Id, Record};
use tracing::{Event, Metadata, Subscriber};

pub type Fields = Vec<(String, String)>;

/// Sends this process's events to `emit`, with the message under the key `msg`.
pub fn install(emit: fn(Level, Fields)) {
    _ = tracing::subscriber::set_global_default(Collector(emit));
}

struct Collector(fn(Level, Fields));

struct Visitor(Fields);

impl Subscriber for Collector {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.is_event() && metadata.target().starts_with("taberna")
    }

    fn event(&self, event: &Event<'_>) {
        let mut visitor = Visitor(Vec::new());
        event.record(&mut visitor);
        let level = match *event.metadata().level() {
            tracing::Level::ERROR => Level::Error,
            tracing::Level::WARN => Level::Warn,
            _ if event.metadata().target() == super::debug::TARGET => Level::Debug,
            _ => Level::Info,
        };
        self.0(level, visitor.0);
    }

    // Spans are never enabled.
    fn new_span(&self, _: &Attributes<'_>) -> Id {
        Id::from_u64(1)
    }
    fn record(&self, _: &Id, _: &Record<'_>) {}
    fn record_follows_from(&self, _: &Id, _: &Id) {}
    fn enter(&self, _: &Id) {}
    fn exit(&self, _: &Id) {}
}

impl Visit for Visitor {
    fn record_str(&mut self, field: &Field, value: &str) {
        let key = if field.name() == "message" { "msg" } else { field.name() };
        self.0.push((key.to_owned(), value.to_owned()));
    }

    fn record_debug(&mut self, field: &Field, value: &dyn Debug) {
        self.record_str(field, &format!("{value:?}"));
    }
}

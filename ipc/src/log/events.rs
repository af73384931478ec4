//! Turns taberna's own `tracing` events into key-value pairs for the error log.
//!
//! The events of libraries are ignored, because clients can cause any number of them.
//! Each process calls [`install`] once, before it logs anything.

use std::fmt::Debug;

use tracing::field::{Field, Visit};
use tracing::span::{Attributes, Id, Record};
use tracing::{Event, Metadata, Subscriber};

use crate::message::Level;

/// The keys and values of one log line, in the order in which they are written.
pub type LogFields = Vec<(String, String)>;

/// Passes all later events of this process to `emit`. An event's text is the field with the key `msg`.
///
/// `emit` runs on the thread that logs, so it must not block.
pub fn install(emit: fn(Level, LogFields)) {
    // This fails only if a subscriber is installed already, and that one then keeps receiving the events.
    _ = tracing::subscriber::set_global_default(EventForwarder { emit });
}

/// The `tracing` subscriber, which calls `emit` for each of taberna's own events.
struct EventForwarder {
    emit: fn(Level, LogFields),
}

/// Collects the fields of one event as text.
struct FieldCollector {
    fields: LogFields,
}

impl Subscriber for EventForwarder {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.is_event() && metadata.target().starts_with("taberna")
    }

    fn event(&self, event: &Event<'_>) {
        let mut collector = FieldCollector { fields: Vec::new() };
        event.record(&mut collector);
        let level = match *event.metadata().level() {
            tracing::Level::ERROR => Level::Error,
            tracing::Level::WARN => Level::Warn,
            _ if event.metadata().target() == super::debug::TARGET => Level::Debug,
            _ => Level::Info,
        };
        (self.emit)(level, collector.fields);
    }

    // The remaining methods are for spans, which `enabled` never accepts.
    fn new_span(&self, _: &Attributes<'_>) -> Id {
        Id::from_u64(1)
    }
    fn record(&self, _: &Id, _: &Record<'_>) {}
    fn record_follows_from(&self, _: &Id, _: &Id) {}
    fn enter(&self, _: &Id) {}
    fn exit(&self, _: &Id) {}
}

impl Visit for FieldCollector {
    fn record_str(&mut self, field: &Field, value: &str) {
        let key = if field.name() == "message" { "msg" } else { field.name() };
        self.fields.push((key.to_owned(), value.to_owned()));
    }

    fn record_debug(&mut self, field: &Field, value: &dyn Debug) {
        self.record_str(field, &format!("{value:?}"));
    }
}

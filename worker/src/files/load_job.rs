//! Loading a body on a helper thread.

use std::io;
use std::sync::Arc;

use super::content::{self, Effort, Loaded, Reservation};
use super::entry::Entry;
use super::offload::{self, Queue, would_block};
use super::root::Root;
use super::sidecars::Coding;

/// It takes its reservation to the thread, so the room stays taken even if the request is cancelled meanwhile.
pub struct LoadJob {
    pub root: &'static Root,
    pub path: Vec<u8>,
    pub entry: Arc<Entry>,
    pub coding: Coding,
    pub reservation: Reservation,
}

enum Attempt {
    Loaded(Loaded),
    NeedsDisk(LoadJob),
}

impl LoadJob {
    pub async fn run(mut self) -> io::Result<Loaded> {
        let variant = self.entry.variant(self.coding);
        let stamp = variant.version.stamp;
        // If the kernel has the file cached, it need not queue behind those that wait for its disk.
        if content::is_long_work(stamp.size, &variant.hash, self.reservation.destination) {
            match offload::run(Queue::Computing, move || self.try_without_disk()).await? {
                Attempt::Loaded(loaded) => return Ok(loaded),
                Attempt::NeedsDisk(job) => self = job,
            }
        }
        offload::run(Queue::Reads { device: stamp.device }, move || self.load(Effort::Unlimited)).await
    }

    fn try_without_disk(self) -> io::Result<Attempt> {
        let loaded = self.load(Effort::NoWait);
        if would_block(&loaded) { Ok(Attempt::NeedsDisk(self)) } else { loaded.map(Attempt::Loaded) }
    }

    fn load(&self, effort: Effort) -> io::Result<Loaded> {
        content::load(self.root, &self.path, self.entry.variant(self.coding), None, &self.reservation, effort)
    }
}

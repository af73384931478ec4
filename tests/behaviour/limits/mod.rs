mod connections;
pub mod floods;
mod heads;
mod scale;
mod timeouts;

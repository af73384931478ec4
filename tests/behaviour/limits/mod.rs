mod cache;
mod connections;
mod floods;
mod heads;
mod scale;
mod timeouts;

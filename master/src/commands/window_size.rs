//! Chooses the window size for Brotli and Zstandard. The window is how far back the compressed data may refer.
//!
//! Both formats give it as a "window log", which is the base-2 logarithm of its size in bytes.

/// The smallest window that Brotli and Zstandard allow is 1 KiB.
const MIN_WINDOW_LOG: u32 = 10;
/// Brotli can use 16 bytes less than the whole window (RFC 7932 §9.1).
pub const BROTLI_WINDOW_OVERHEAD: u64 = 16;

/// Returns the window log of the smallest window that holds `length` bytes.
pub fn smallest_window_log(length: u64) -> u32 {
    length.next_power_of_two().ilog2().max(MIN_WINDOW_LOG)
}

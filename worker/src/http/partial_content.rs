//! The responses to a range request: 206 with one range or with several (RFC 9110 §15.3.7), and 416.

use std::ops::Range;
use std::rc::Rc;

use http::StatusCode;
use http::header::{self, HeaderValue};

use super::body::{Body, Segment};
use super::fields::header_value;
use super::response::Response;
use crate::files::content::Content;

/// Turns `response` into a 206 whose body holds these ranges of `content`. There must be at least one range, and no
/// range may be empty.
pub fn set_body(response: &mut Response, content: Rc<Content>, ranges: &[Range<u64>], media_type: HeaderValue) {
    let segments = if let [range] = ranges {
        response.set_header(header::CONTENT_TYPE, media_type);
        response.set_header(header::CONTENT_RANGE, header_value(format_content_range(range, content.length)));
        vec![Segment::ContentSlice(range.clone())]
    } else {
        let boundary = random_boundary();
        response.set_header(header::CONTENT_TYPE, header_value(format!("multipart/byteranges; boundary={boundary}")));
        multipart_segments(ranges, content.length, &media_type, &boundary)
    };
    response.status = StatusCode::PARTIAL_CONTENT;
    response.body = Body::from_segments(content, segments);
    response.set_header(header::CONTENT_LENGTH, response.body.remaining().into());
}

/// Returns a 416, which tells the client the length of `content`.
pub fn not_satisfiable(content: &Content) -> Response {
    let content_range = header_value(format!("bytes */{}", content.length));
    Response::from_status(StatusCode::RANGE_NOT_SATISFIABLE).with_header(header::CONTENT_RANGE, content_range)
}

/// Lays out a `multipart/byteranges` body (RFC 9110 §14.6).
fn multipart_segments(
    ranges: &[Range<u64>],
    total_length: u64,
    media_type: &HeaderValue,
    boundary: &str,
) -> Vec<Segment> {
    let media_type = String::from_utf8_lossy(media_type.as_bytes());
    let mut segments = Vec::new();
    for (index, range) in ranges.iter().enumerate() {
        let line_break = if index == 0 { "" } else { "\r\n" };
        let content_range = format_content_range(range, total_length);
        let part_head =
            format!("{line_break}--{boundary}\r\nContent-Type: {media_type}\r\nContent-Range: {content_range}\r\n\r\n");
        segments.push(Segment::Literal(part_head.into()));
        segments.push(Segment::ContentSlice(range.clone()));
    }
    segments.push(Segment::Literal(format!("\r\n--{boundary}--\r\n").into()));
    segments
}

fn format_content_range(range: &Range<u64>, total_length: u64) -> String {
    format!("bytes {}-{}/{total_length}", range.start, range.end - 1)
}

/// The boundary is random, so that nobody can prepare a file that contains it.
fn random_boundary() -> String {
    let mut random_bytes = [0; 16];
    // The worker has checked at its start that the generator works. Even without it, the boundary would be well-formed.
    _ = aws_lc_rs::rand::fill(&mut random_bytes);
    format!("{:032x}", u128::from_ne_bytes(random_bytes))
}

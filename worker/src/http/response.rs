//! The plan for a response, which a transport carries out.

use std::ops::{Deref, DerefMut};

use bytes::Bytes;
use http::StatusCode;
use http::header::{self, HeaderMap, HeaderName, HeaderValue};

use super::body::Body;
use super::fields::header_value;
use crate::files::lookup_error::LookupError;
use crate::files::sidecars::Coding;

/// Room for a file's headers and the default security headers without growing.
const USUAL_HEADERS: usize = 24;
pub const ALLOWED_METHODS: HeaderValue = HeaderValue::from_static("GET, HEAD, OPTIONS");

/// Boxed, since it is handed on a dozen times, and copying it each time costs more than the box.
pub struct Response(Box<Plan>);

pub struct Plan {
    pub status: StatusCode,
    pub headers: HeaderMap,
    /// To be sent first, in a 103.
    pub early_hints: Vec<HeaderValue>,
    pub body: Body,
}

impl Response {
    pub fn new(status: StatusCode) -> Self {
        let headers = HeaderMap::with_capacity(USUAL_HEADERS);
        Self(Box::new(Plan { status, headers, early_hints: Vec::new(), body: Body::empty() }))
    }

    /// A status and a line of text that names it.
    pub fn plain(status: StatusCode) -> Self {
        Self::text(status, format!("{status}\n").into())
    }

    pub fn text(status: StatusCode, text: Bytes) -> Self {
        let mut response = Self::new(status);
        response.set(header::CONTENT_TYPE, const { HeaderValue::from_static("text/plain; charset=utf-8") });
        response.set(header::CONTENT_LENGTH, text.len().into());
        response.body = Body::of_bytes(text);
        match status {
            StatusCode::METHOD_NOT_ALLOWED => response.set(header::ALLOW, ALLOWED_METHODS),
            StatusCode::SERVICE_UNAVAILABLE | StatusCode::TOO_MANY_REQUESTS => {
                response.set(header::RETRY_AFTER, 1.into())
            }
            _ => {}
        }
        response
    }

    pub fn redirect(status: StatusCode, location: String) -> Self {
        Self::plain(status).with(header::LOCATION, header_value(location))
    }

    /// Names the coding, if the response has the file's bytes.
    pub fn in_coding(mut self, coding: Coding) -> Self {
        if self.status.is_success() && coding != Coding::Identity {
            self.set(header::CONTENT_ENCODING, HeaderValue::from_static(coding.name()));
        }
        self
    }

    pub fn set(&mut self, name: HeaderName, value: HeaderValue) {
        self.headers.insert(name, value);
    }

    pub fn with(mut self, name: HeaderName, value: HeaderValue) -> Self {
        self.set(name, value);
        self
    }

    pub fn into_plan(self) -> Plan {
        *self.0
    }

    /// The head as the http crate has it, and the body.
    pub fn into_parts(self) -> (http::Response<()>, Body) {
        let mut head = http::Response::new(());
        *head.status_mut() = self.0.status;
        *head.headers_mut() = self.0.headers;
        (head, self.0.body)
    }
}

impl Deref for Response {
    type Target = Plan;

    fn deref(&self) -> &Plan {
        &self.0
    }
}

impl DerefMut for Response {
    fn deref_mut(&mut self) -> &mut Plan {
        &mut self.0
    }
}

impl From<LookupError> for Response {
    fn from(miss: LookupError) -> Self {
        Self::plain(match miss {
            LookupError::Missing | LookupError::Directory => StatusCode::NOT_FOUND,
            LookupError::Forbidden => StatusCode::FORBIDDEN,
            LookupError::Busy => StatusCode::SERVICE_UNAVAILABLE,
            LookupError::Broken => StatusCode::INTERNAL_SERVER_ERROR,
        })
    }
}

//! A response that is ready for a transport to send: its status, headers, early hints and body.

use std::ops::{Deref, DerefMut};

use bytes::Bytes;
use http::StatusCode;
use http::header::{self, HeaderMap, HeaderName, HeaderValue};

use super::body::Body;
use super::fields::header_value;
use crate::files::lookup_error::LookupError;
use crate::files::sidecars::Coding;

/// A header map of this capacity holds a file's headers and the default security headers without growing.
const INITIAL_HEADER_CAPACITY: usize = 24;
const RETRY_AFTER_SECONDS: u32 = 1;
/// The value of the `Allow` header.
pub const ALLOWED_METHODS: HeaderValue = HeaderValue::from_static("GET, HEAD, OPTIONS");

/// A response. It dereferences to its [`ResponseData`].
///
/// The data is in a box, because a response is moved about a dozen times, and copying the data each time would cost
/// more than the allocation.
pub struct Response(Box<ResponseData>);

pub struct ResponseData {
    pub status: StatusCode,
    pub headers: HeaderMap,
    /// If there are any of these `Link` values, the transport sends them in a 103 before the response.
    pub early_hints: Vec<HeaderValue>,
    pub body: Body,
}

impl Response {
    /// Creates a response with no headers and no body.
    pub fn new(status: StatusCode) -> Self {
        let headers = HeaderMap::with_capacity(INITIAL_HEADER_CAPACITY);
        Self(Box::new(ResponseData { status, headers, early_hints: Vec::new(), body: Body::empty() }))
    }

    /// Creates a response whose body is a line of text that names the status, such as "404 Not Found".
    pub fn from_status(status: StatusCode) -> Self {
        Self::from_text(status, format!("{status}\n").into())
    }

    /// Creates a response with a plain text body. It adds `Allow` or `Retry-After` if the status calls for that.
    pub fn from_text(status: StatusCode, text: Bytes) -> Self {
        let mut response = Self::new(status);
        response.set_header(header::CONTENT_TYPE, const { HeaderValue::from_static("text/plain; charset=utf-8") });
        response.set_header(header::CONTENT_LENGTH, text.len().into());
        response.body = Body::from_bytes(text);
        match status {
            StatusCode::METHOD_NOT_ALLOWED => response.set_header(header::ALLOW, ALLOWED_METHODS),
            StatusCode::SERVICE_UNAVAILABLE | StatusCode::TOO_MANY_REQUESTS => {
                response.set_header(header::RETRY_AFTER, RETRY_AFTER_SECONDS.into());
            }
            _ => {}
        }
        response
    }

    pub fn redirect(status: StatusCode, location: String) -> Self {
        Self::from_status(status).with_header(header::LOCATION, header_value(location))
    }

    /// Returns true if the status is 400 or above.
    pub fn is_error(&self) -> bool {
        self.status >= StatusCode::BAD_REQUEST
    }

    /// Sets a header, and replaces any values that it had.
    pub fn set_header(&mut self, name: HeaderName, value: HeaderValue) {
        self.headers.insert(name, value);
    }

    pub fn with_header(mut self, name: HeaderName, value: HeaderValue) -> Self {
        self.set_header(name, value);
        self
    }

    /// Sets `Content-Encoding` on a 2xx response. Other responses do not carry the file's bytes, and stay unchanged.
    pub fn with_content_encoding(mut self, coding: Coding) -> Self {
        if self.status.is_success() && coding != Coding::Identity {
            self.set_header(header::CONTENT_ENCODING, HeaderValue::from_static(coding.name()));
        }
        self
    }

    pub fn into_data(self) -> ResponseData {
        *self.0
    }

    /// Splits the response into its head, as the http crate's type, and its body. Any early hints are dropped.
    pub fn into_parts(self) -> (http::Response<()>, Body) {
        let mut head = http::Response::new(());
        *head.status_mut() = self.0.status;
        *head.headers_mut() = self.0.headers;
        (head, self.0.body)
    }
}

impl Deref for Response {
    type Target = ResponseData;

    fn deref(&self) -> &ResponseData {
        &self.0
    }
}

impl DerefMut for Response {
    fn deref_mut(&mut self) -> &mut ResponseData {
        &mut self.0
    }
}

impl From<LookupError> for Response {
    fn from(error: LookupError) -> Self {
        let status = match error {
            LookupError::NotFound | LookupError::IsDirectory => StatusCode::NOT_FOUND,
            LookupError::Forbidden => StatusCode::FORBIDDEN,
            LookupError::OutOfResources => StatusCode::SERVICE_UNAVAILABLE,
            LookupError::FileSystemFailure => StatusCode::INTERNAL_SERVER_ERROR,
        };
        Self::from_status(status)
    }
}

//! Access control for a site: its `allow` and `deny` lists, and its passwords.

use http::StatusCode;
use http::header::WWW_AUTHENTICATE;

use super::exchange::Exchange;
use super::fields::header_value;
use super::passwords::LoginError;
use super::response::Response;
use super::site::Site;
use super::site_choice;

/// Says how much of a site a request may read.
pub enum Access {
    Full,
    /// The request may only fetch an ACME http-01 challenge file. A certificate authority has no password, so it may
    /// fetch that file without one. The `allow` and `deny` lists still apply, except on the listener that redirects to
    /// HTTPS.
    AcmeChallengeOnly,
    /// The request gets this error response.
    Denied(Response),
}

/// Checks the client's address, and then its password. After a successful login it records the user in `exchange`.
///
/// The check of a password can wait for several seconds.
pub async fn check(exchange: &mut Exchange, site: &'static Site) -> Access {
    if !exchange.client_address.possible_addresses().all(|address| site.allows_address(address)) {
        return Access::Denied(Response::from_status(StatusCode::FORBIDDEN));
    }
    let Some(users) = &site.vhost.users else { return Access::Full };
    let attempts = exchange.client.login_attempts.get_or_init(Box::default);
    let checker = &exchange.http_context.password_checker;
    match checker.check(users, &exchange.request.headers, exchange.client_address, attempts).await {
        Ok(user) => {
            exchange.user = Some(user);
            Access::Full
        }
        Err(_) if site_choice::is_acme_challenge(exchange) => Access::AcmeChallengeOnly,
        Err(LoginError::TooManyAttempts) => Access::Denied(Response::from_status(StatusCode::TOO_MANY_REQUESTS)),
        Err(LoginError::BadCredentials) => Access::Denied(ask_for_password(site)),
    }
}

fn ask_for_password(site: &Site) -> Response {
    let realm = &site.vhost.names[0];
    let challenge = header_value(format!("Basic realm=\"{realm}\", charset=\"UTF-8\""));
    Response::from_status(StatusCode::UNAUTHORIZED).with_header(WWW_AUTHENTICATE, challenge)
}

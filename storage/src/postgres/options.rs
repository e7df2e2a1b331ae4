//! How a database is reached.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use rustls::ClientConfig;
use tokio_postgres::Config;
use tokio_postgres::config::{Host, SslMode, TargetSessionAttrs};

use super::{Database, PostgresStore};
use crate::Error;

/// Settings for opening a [`PostgresStore`], from [`PostgresStore::options`].
#[derive(Clone, Default)]
#[must_use]
pub struct PostgresOptions {
    password: Option<String>,
    pub(super) tls: Option<Arc<ClientConfig>>,
    pub(super) allows_async_commit: bool,
}

impl PostgresOptions {
    /// Sets the password, in place of one in the URL.
    pub fn password(mut self, password: impl Into<String>) -> Self {
        self.password = Some(password.into());
        self
    }

    /// Sets whom to trust and what to present. `sslmode=verify-full` needs this. Without it the
    /// connection is encrypted as `sslmode` says, but to whoever answers, as with libpq.
    pub fn tls(mut self, tls: Arc<ClientConfig>) -> Self {
        self.tls = Some(tls);
        self
    }

    /// Accepts a server with `fsync` or `synchronous_commit` off, whose crash loses messages that
    /// were acknowledged.
    pub fn danger_async_commit(mut self, is_allowed: bool) -> Self {
        self.allows_async_commit = is_allowed;
        self
    }

    /// Opens the store at `url`, as [`PostgresStore::open`] describes.
    pub fn open(&self, url: &str) -> Result<PostgresStore, Error> {
        PostgresStore::start(&Database::new(url, self)?)
    }

    pub(super) fn config(&self, url: &str) -> Result<Config, Error> {
        let bad = |problem: &str| Error::BadUrl { problem: problem.to_owned() };
        let (scheme, rest) = url.trim().split_once("://").unwrap_or_default();
        if !["postgres", "postgresql"].iter().any(|known| scheme.eq_ignore_ascii_case(known)) {
            return Err(bad("it must look like postgres://user@host:5432/database"));
        }
        let (start, query) = rest.split_once('?').unwrap_or((rest, ""));
        // The driver leaves the checking of certificates to `tls`, and knows none of the words for it.
        let is_about_certificates = |pair: &&str| {
            ["sslmode=verify-", "sslrootcert=", "sslcert=", "sslkey="]
                .iter()
                .any(|start| pair.starts_with(start))
        };
        let (certificates, others): (Vec<_>, Vec<_>) =
            query.split('&').partition(is_about_certificates);
        if !certificates.is_empty() && self.tls.is_none() {
            return Err(bad(
                "it asks for certificates to be checked, which needs `PostgresOptions::tls`",
            ));
        }
        let mut config: Config = format!("postgres://{start}?{}", others.join("&"))
            .parse()
            .map_err(|error| bad(&super::server::describe(&error)))?;
        if config.get_hosts().is_empty() && config.get_hostaddrs().is_empty() {
            return Err(bad("it names no host; for a Unix socket, add ?host=/var/run/postgresql"));
        }
        if !certificates.is_empty() {
            config.ssl_mode(SslMode::Require);
        }
        if let Some(password) = &self.password {
            config.password(password);
        }
        if config.get_application_name().is_none() {
            config.application_name("soapbridge");
        }
        if config.get_connect_timeout().is_none() {
            config.connect_timeout(Duration::from_secs(2));
        }
        // Of several hosts, this picks the primary.
        config.target_session_attrs(TargetSessionAttrs::ReadWrite);
        config.keepalives_idle(Duration::from_secs(10)).tcp_user_timeout(Duration::from_secs(10));
        Ok(config)
    }
}

impl fmt::Debug for PostgresOptions {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("PostgresOptions").finish_non_exhaustive()
    }
}

/// Names a database in messages, without its password.
pub(super) fn name(config: &Config) -> String {
    let host = |(index, host): (usize, &Host)| {
        let port = config.get_ports().get(index).or(config.get_ports().first()).unwrap_or(&5432);
        match host {
            Host::Tcp(name) => format!("{name}:{port}"),
            Host::Unix(path) => format!("{}:{port}", path.display()),
        }
    };
    let hosts = Vec::from_iter(config.get_hosts().iter().enumerate().map(host)).join(",");
    format!("postgres://{hosts}/{}", config.get_dbname().unwrap_or_default())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_leaves_the_password_out() {
        let url = " PostgreSQL://user:secret@one:1,two:2/db?sslmode=require&password=secret\n";
        let config = PostgresOptions::default().config(url).unwrap();
        assert_eq!(name(&config), "postgres://one:1,two:2/db");
    }

    #[test]
    fn certificates_are_never_left_unchecked_in_silence() {
        for query in ["sslmode=verify-full", "sslmode=verify-ca", "sslrootcert=ca.pem"] {
            let outcome = PostgresOptions::default().config(&format!("postgres://host/db?{query}"));
            assert!(matches!(outcome, Err(Error::BadUrl { .. })));
        }
    }
}

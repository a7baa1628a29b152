//! TLS settings as rustls wants them, for connections that come in and for those that go out.
//!
//! The process has one set of them in force. A connection keeps the set that it began with.

mod trust;
mod version_one;

use crate::config::{Config, TlsClientAuth, os_reason, read_text_file};
use parking_lot::RwLock;
use rustls::crypto::{CryptoProvider, ring};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::{NoServerSessionStorage, ServerSessionMemoryCache};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::version::{TLS12, TLS13};
use rustls::{ClientConfig, RootCertStore, ServerConfig, SupportedProtocolVersion};
use std::path::Path;
use std::sync::Arc;
use trust::Trust;

/// The cache takes its room at once, about 100 bytes for each session.
const MAX_CACHED_SESSIONS: usize = 1 << 18;

static IN_FORCE: RwLock<Option<Tls>> = RwLock::new(None);

#[derive(Clone)]
pub struct Tls {
    pub server: Arc<ServerConfig>,
    pub client: Arc<ClientConfig>,
}

/// It is there whenever `tls-port`, `tls-replication` or `tls-cluster` is set.
pub fn in_force() -> Option<Tls> {
    IN_FORCE.read().clone()
}

/// Returns what was in force before.
pub fn put_in_force(tls: Option<Tls>) -> Option<Tls> {
    std::mem::replace(&mut IN_FORCE.write(), tls)
}

/// For an outgoing connection, given the setting that says whether it uses TLS.
pub fn client_if(setting: bool) -> Option<Arc<ClientConfig>> {
    in_force().filter(|_| setting).map(|tls| tls.client)
}

/// Reads the files that the settings name, if anything uses TLS. An error names cause and remedy.
pub fn load(config: &Config) -> Result<Option<Tls>, String> {
    let dials = config.tls_replication || config.tls_cluster;
    if config.tls_port == 0 && !dials {
        return Ok(None);
    }
    let provider = Arc::new(provider(config)?);
    let roots = authorities(config)?;
    if roots.is_empty() && (dials || config.tls_auth_clients != TlsClientAuth::No) {
        return Err(
            "tls-auth-clients, tls-replication and tls-cluster need an authority to \
             check peers against; set tls-ca-cert-file or tls-ca-cert-dir"
                .into(),
        );
    }
    let trust = Arc::new(Trust::new(roots, &provider, config.tls_auth_clients));
    let own = identity(
        "tls",
        &config.tls_cert_file,
        &config.tls_key_file,
        &provider,
    )?;
    let dialing = match (&config.tls_client_cert_file, &config.tls_client_key_file) {
        (None, None) => Arc::clone(&own),
        (chain, key) => identity("tls-client", chain, key, &provider)?,
    };
    let versions = versions(config)?;
    let unusable = |error| format!("tls-protocols and tls-ciphersuites do not fit: {error}");
    let mut server = ServerConfig::builder_with_provider(Arc::clone(&provider))
        .with_protocol_versions(&versions)
        .map_err(unusable)?
        .with_client_cert_verifier(trust.clone())
        .with_cert_resolver(own);
    server.ignore_client_order = config.tls_prefer_server_ciphers;
    cache_sessions(&mut server, config);
    let client = ClientConfig::builder_with_provider(provider)
        .with_protocol_versions(&versions)
        .map_err(unusable)?
        .dangerous()
        .with_custom_certificate_verifier(trust)
        .with_client_cert_resolver(dialing);
    Ok(Some(Tls {
        server: Arc::new(server),
        client: Arc::new(client),
    }))
}

fn cache_sessions(server: &mut ServerConfig, config: &Config) {
    if config.tls_session_caching {
        let size = Some(config.tls_session_cache_size).filter(|&size| size > 0);
        let size = size.unwrap_or(usize::MAX).min(MAX_CACHED_SESSIONS);
        server.session_storage = ServerSessionMemoryCache::new(size);
    } else {
        server.session_storage = Arc::new(NoServerSessionStorage {});
        server.send_tls13_tickets = 0;
    }
}

fn versions(config: &Config) -> Result<Vec<&'static SupportedProtocolVersion>, String> {
    let names = config.tls_protocols.as_deref().unwrap_or("TLSv1.2 TLSv1.3");
    let mut versions = Vec::new();
    for name in names.split_ascii_whitespace() {
        match &*name.to_ascii_lowercase() {
            "tlsv1.2" => versions.push(&TLS12),
            "tlsv1.3" => versions.push(&TLS13),
            "tlsv1" | "tlsv1.1" => log::warn!("tls-protocols names {name}, which is never spoken"),
            _ => {
                return Err(format!(
                    "tls-protocols has {name:?}; use TLSv1.2 or TLSv1.3"
                ));
            }
        }
    }
    match versions.is_empty() {
        true => Err("tls-protocols must have TLSv1.2 or TLSv1.3".into()),
        false => Ok(versions),
    }
}

/// The algorithms, and the system's source of secrets.
#[expect(
    deprecated,
    reason = "ring has no post-quantum key exchange, as the manual says"
)]
pub fn crypto() -> CryptoProvider {
    ring::default_provider()
}

/// Its TLS 1.3 suites are those of `tls-ciphersuites`, in that order.
fn provider(config: &Config) -> Result<CryptoProvider, String> {
    let mut provider = crypto();
    let Some(names) = &config.tls_ciphersuites else {
        return Ok(provider);
    };
    let (modern, older): (Vec<_>, Vec<_>) = (provider.cipher_suites.into_iter())
        .partition(|suite: &rustls::SupportedCipherSuite| suite.tls13().is_some());
    provider.cipher_suites = Vec::new();
    for name in names.split(':').map(str::trim) {
        let ours = name.replacen("TLS_", "TLS13_", 1);
        match modern.iter().find(|it| it.suite().as_str() == Some(&ours)) {
            Some(suite) => provider.cipher_suites.push(*suite),
            None => log::warn!("tls-ciphersuites names {name:?}, which is not supported"),
        }
    }
    if provider.cipher_suites.is_empty() {
        return Err("tls-ciphersuites must have TLS_AES_128_GCM_SHA256, \
             TLS_AES_256_GCM_SHA384 or TLS_CHACHA20_POLY1305_SHA256"
            .into());
    }
    provider.cipher_suites.extend(older);
    Ok(provider)
}

fn read(setting: &str, path: &Path) -> Result<Vec<u8>, String> {
    read_text_file(path)
        .map_err(|error| format!("cannot read {setting} {path:?}: {}", os_reason(&error)))
}

fn certificates(setting: &str, path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(&read(setting, path)?).collect();
    (found.ok().filter(|found| !found.is_empty()))
        .ok_or_else(|| format!("{setting} {path:?} must hold certificates in PEM"))
}

fn authorities(config: &Config) -> Result<RootCertStore, String> {
    let mut roots = RootCertStore::empty();
    if let Some(path) = &config.tls_ca_cert_file {
        let found = certificates("tls-ca-cert-file", path)?;
        if roots.add_parsable_certificates(found).0 == 0 {
            return Err(format!("tls-ca-cert-file {path:?} has no usable authority"));
        }
    }
    if let Some(path) = &config.tls_ca_cert_dir {
        let entries = std::fs::read_dir(path)
            .map_err(|it| format!("cannot read tls-ca-cert-dir {path:?}: {}", os_reason(&it)))?;
        for file in entries.flatten().map(|entry| entry.path()) {
            if is_named_by_hash(&file) {
                roots.add_parsable_certificates(certificates("tls-ca-cert-dir", &file)?);
            }
        }
        if roots.is_empty() {
            return Err(format!(
                "tls-ca-cert-dir {path:?} has no authority; run `openssl rehash` on it"
            ));
        }
    }
    Ok(roots)
}

/// OpenSSL trusts only the files with names like `1a2b3c4d.0`, and so must we.
fn is_named_by_hash(file: &Path) -> bool {
    let name = file.file_name().and_then(|name| name.to_str());
    name.and_then(|name| name.split_once('.'))
        .is_some_and(|(hash, number)| {
            hash.len() == 8 && hex::decode(hash).is_ok() && number.parse::<u32>().is_ok()
        })
}

fn identity(
    prefix: &str,
    chain: &Option<impl AsRef<Path>>,
    key: &Option<impl AsRef<Path>>,
    provider: &CryptoProvider,
) -> Result<Arc<SingleCertAndKey>, String> {
    let (chain_setting, key_setting) =
        (format!("{prefix}-cert-file"), format!("{prefix}-key-file"));
    let (Some(chain), Some(path)) = (chain, key.as_ref().map(AsRef::as_ref)) else {
        return Err(format!("TLS needs both {chain_setting} and {key_setting}"));
    };
    let chain = certificates(&chain_setting, chain.as_ref())?;
    let key = PrivateKeyDer::from_pem_slice(&read(&key_setting, path)?).ok();
    let key = key.and_then(|key| provider.key_provider.load_private_key(key).ok());
    let key = key.ok_or_else(|| {
        format!(
            "{key_setting} {path:?} must hold an unencrypted key in PEM: RSA of 2048 to 4096 \
             bits, P-256, P-384 or Ed25519; `openssl pkey` removes a passphrase"
        )
    })?;
    // rustls's own comparison cannot read a certificate of version 1.
    let is_in_certificate = |public: &[u8]| memchr::memmem::find(&chain[0], public).is_some();
    if !key.public_key().is_none_or(|it| is_in_certificate(&it)) {
        return Err(format!(
            "{key_setting} {path:?} is not the key of the first certificate in {chain_setting}"
        ));
    }
    Ok(Arc::new(CertifiedKey::new(chain, key).into()))
}

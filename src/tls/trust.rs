//! Which peers are trusted: those whose certificate comes from one of the authorities.
//!
//! As in Redis, the names in a certificate are not compared with the address that was dialled,
//! since replicas, sentinels and cluster nodes learn each other's addresses at run time.

use super::version_one::Certificate;
use crate::config::TlsClientAuth;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::verify_server_cert_signed_by_trust_anchor;
use rustls::crypto::{
    CryptoProvider, WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature,
    verify_tls13_signature_with_raw_key,
};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::{
    CertificateError, DigitallySignedStruct, DistinguishedName, Error, RootCertStore,
    SignatureScheme,
};
use std::sync::Arc;

#[derive(Debug)]
pub struct Trust {
    roots: Arc<RootCertStore>,
    algorithms: WebPkiSupportedAlgorithms,
    /// Absent without authorities.
    clients: Option<Arc<dyn ClientCertVerifier>>,
    client_auth: TlsClientAuth,
}

impl Trust {
    pub fn new(
        roots: RootCertStore,
        provider: &Arc<CryptoProvider>,
        client_auth: TlsClientAuth,
    ) -> Self {
        let roots = Arc::new(roots);
        let clients = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone());
        Self {
            roots,
            algorithms: provider.signature_verification_algorithms,
            clients: clients.build().ok(),
            client_auth,
        }
    }

    /// The verdict on a certificate that webpki does not judge: one of version 1.
    fn judge_version_one(&self, peer: &CertificateDer, now: UnixTime) -> Option<Result<(), Error>> {
        let verdict = Certificate::parse(peer)?.verify(&self.roots, &self.algorithms, now);
        Some(verdict.map_err(Error::from))
    }
}

/// Both sides of a handshake prove in the same way that they hold their certificate's key.
macro_rules! signature_checks {
    () => {
        fn verify_tls12_signature(
            &self,
            message: &[u8],
            peer: &CertificateDer,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            match Certificate::parse(peer) {
                Some(old) if old.has_signed(message, signed, &self.algorithms) => {
                    Ok(HandshakeSignatureValid::assertion())
                }
                Some(_) => Err(CertificateError::BadSignature.into()),
                None => verify_tls12_signature(message, peer, signed, &self.algorithms),
            }
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            peer: &CertificateDer,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            match Certificate::parse(peer).map(|old| old.public_key_info()) {
                Some(key) => {
                    verify_tls13_signature_with_raw_key(message, &key, signed, &self.algorithms)
                }
                None => verify_tls13_signature(message, peer, signed, &self.algorithms),
            }
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            self.algorithms.supported_schemes()
        }
    };
}

impl ServerCertVerifier for Trust {
    fn verify_server_cert(
        &self,
        peer: &CertificateDer,
        intermediates: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let verdict = self.judge_version_one(peer, now).unwrap_or_else(|| {
            let (peer, all) = (ParsedCertificate::try_from(peer)?, self.algorithms.all);
            verify_server_cert_signed_by_trust_anchor(&peer, &self.roots, intermediates, now, all)
        });
        verdict.map(|()| ServerCertVerified::assertion())
    }

    signature_checks!();
}

impl ClientCertVerifier for Trust {
    fn offer_client_auth(&self) -> bool {
        self.client_auth != TlsClientAuth::No
    }

    fn client_auth_mandatory(&self) -> bool {
        self.client_auth == TlsClientAuth::Yes
    }

    /// With no hint, a client shows the certificate that it has.
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        peer: &CertificateDer,
        intermediates: &[CertificateDer],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        match (self.judge_version_one(peer, now), &self.clients) {
            (Some(verdict), _) => verdict.map(|()| ClientCertVerified::assertion()),
            (None, Some(clients)) => clients.verify_client_cert(peer, intermediates, now),
            (None, None) => Err(CertificateError::UnknownIssuer.into()),
        }
    }

    signature_checks!();
}

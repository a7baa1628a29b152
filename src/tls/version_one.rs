//! X.509 certificates of version 1, which webpki refuses.
//!
//! `openssl x509 -req` made them by default before OpenSSL 3.2, so many Redis deployments have
//! them. They have no extensions, and one is trusted only if an authority signed it directly.
//!
//! ```text
//! certificate: SEQUENCE { body, algorithm, signature: BIT STRING }
//! body:        SEQUENCE { serial, algorithm, issuer, SEQUENCE { from, until }, subject, key }
//! key:         SEQUENCE { algorithm, BIT STRING }
//! ```

use rustls::crypto::WebPkiSupportedAlgorithms;
use rustls::pki_types::{SignatureVerificationAlgorithm, SubjectPublicKeyInfoDer, UnixTime};
use rustls::{CertificateError, DigitallySignedStruct, RootCertStore};
use std::ops::RangeInclusive;

const INTEGER: u8 = 0x02;
const BIT_STRING: u8 = 0x03;
const UTC_TIME: u8 = 0x17;
const GENERALIZED_TIME: u8 = 0x18;
const SEQUENCE: u8 = 0x30;

/// What is left to read of some DER.
struct Der<'a>(&'a [u8]);

impl<'a> Der<'a> {
    /// The next element, if it has this tag: all of it, and its contents.
    fn element(&mut self, tag: u8) -> Option<(&'a [u8], &'a [u8])> {
        let (header, len) = match *self.0.strip_prefix(&[tag])? {
            [len @ ..=0x7f, ..] => (2, usize::from(len)),
            [0x81, len, ..] => (3, usize::from(len)),
            [0x82, high, low, ..] => (4, usize::from(u16::from_be_bytes([high, low]))),
            _ => return None,
        };
        let whole = self.0.split_off(..header + len)?;
        Some((whole, &whole[header..]))
    }

    fn contents(&mut self, tag: u8) -> Option<&'a [u8]> {
        Some(self.element(tag)?.1)
    }

    fn bits(&mut self) -> Option<&'a [u8]> {
        self.contents(BIT_STRING)?.strip_prefix(&[0])
    }

    /// In seconds since 1970.
    fn time(&mut self) -> Option<i64> {
        let digits = match self.contents(UTC_TIME) {
            Some(text) => [if *text.first()? < b'5' { b"20" } else { b"19" }, text].concat(),
            None => self.contents(GENERALIZED_TIME)?.to_vec(),
        };
        let digits = digits.strip_suffix(b"Z")?;
        if digits.len() != 14 || !digits.iter().all(u8::is_ascii_digit) {
            return None;
        }
        let pair = |at: usize| i64::from((digits[at] - b'0') * 10 + digits[at + 1] - b'0');
        // Years that start in March have their leap day at the end.
        let months = (pair(0) * 100 + pair(2)) * 12 + pair(4) - 3;
        let (year, month) = (months / 12, months % 12);
        let days_before_year = year * 365 + year / 4 - year / 100 + year / 400;
        let days = days_before_year + (153 * month + 2) / 5 + pair(6) - 719_469;
        Some(((days * 24 + pair(8)) * 60 + pair(10)) * 60 + pair(12))
    }
}

pub struct Certificate<'a> {
    body: &'a [u8],
    algorithm: &'a [u8],
    signature: &'a [u8],
    issuer: &'a [u8],
    validity: RangeInclusive<i64>,
    /// With its header, and without.
    key: (&'a [u8], &'a [u8]),
}

impl<'a> Certificate<'a> {
    /// `None` for a later version, whose body starts with its number, and for anything malformed.
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let mut input = Der(bytes);
        let mut outer = Der(input.contents(SEQUENCE)?);
        let (body, fields) = outer.element(SEQUENCE)?;
        let (algorithm, signature) = (outer.contents(SEQUENCE)?, outer.bits()?);
        let mut fields = Der(fields);
        fields.contents(INTEGER)?;
        fields.contents(SEQUENCE).filter(|it| *it == algorithm)?;
        let issuer = fields.contents(SEQUENCE)?;
        let mut times = Der(fields.contents(SEQUENCE)?);
        let validity = times.time()?..=times.time()?;
        fields.contents(SEQUENCE)?;
        let key = fields.element(SEQUENCE)?;
        let is_all_read = [input, outer, fields, times]
            .iter()
            .all(|it| it.0.is_empty());
        is_all_read.then_some(Self {
            body,
            algorithm,
            signature,
            issuer,
            validity,
            key,
        })
    }

    pub fn verify(
        &self,
        roots: &RootCertStore,
        algorithms: &WebPkiSupportedAlgorithms,
        now: UnixTime,
    ) -> Result<(), CertificateError> {
        let fitting = || {
            let all = algorithms.all.iter().copied();
            all.filter(|it| *it.signature_alg_id() == *self.algorithm)
        };
        let is_issued = roots.roots.iter().any(|root| {
            let key = &root.subject_public_key_info;
            *root.subject == *self.issuer
                && root.name_constraints.is_none()
                && is_signed(key, fitting(), self.body, self.signature)
        });
        match now.as_secs() as i64 {
            _ if !is_issued => Err(CertificateError::UnknownIssuer),
            now if now < *self.validity.start() => Err(CertificateError::NotValidYet),
            now if now > *self.validity.end() => Err(CertificateError::Expired),
            _ => Ok(()),
        }
    }

    pub fn public_key_info(&self) -> SubjectPublicKeyInfoDer<'a> {
        self.key.0.into()
    }

    /// Whether its key made this signature in a TLS 1.2 handshake.
    pub fn has_signed(
        &self,
        message: &[u8],
        signed: &DigitallySignedStruct,
        algorithms: &WebPkiSupportedAlgorithms,
    ) -> bool {
        let schemes = algorithms.mapping.iter();
        let fitting = schemes.filter(|(scheme, _)| *scheme == signed.scheme);
        let fitting = fitting.flat_map(|(_, algorithms)| algorithms.iter().copied());
        is_signed(self.key.1, fitting, message, signed.signature())
    }
}

fn is_signed(
    key: &[u8],
    mut algorithms: impl Iterator<Item = &'static dyn SignatureVerificationAlgorithm>,
    message: &[u8],
    signature: &[u8],
) -> bool {
    let mut key = Der(key);
    let Some((kind, bits)) = key.contents(SEQUENCE).zip(key.bits()) else {
        return false;
    };
    algorithms.any(|it| {
        *it.public_key_alg_id() == *kind && it.verify_signature(bits, message, signature).is_ok()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_are_read_in_both_forms() {
        let time =
            |tag, text: &str| Der(&[&[tag, text.len() as u8], text.as_bytes()].concat()).time();
        assert_eq!(time(UTC_TIME, "700101000000Z"), Some(0));
        assert_eq!(time(UTC_TIME, "240229123456Z"), Some(1_709_210_096));
        assert_eq!(
            time(GENERALIZED_TIME, "21000301000000Z"),
            Some(4_107_542_400)
        );
        assert_eq!(time(UTC_TIME, "2402291234Z"), None);
        assert_eq!(time(UTC_TIME, "24022912345xZ"), None);
    }
}

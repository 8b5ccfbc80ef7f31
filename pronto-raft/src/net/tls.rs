//! Mutual TLS 1.3. Both ends must show a certificate from the cluster's authority.

use std::sync::Arc;
use std::{fmt, io};

use tokio::net::TcpStream;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use tokio_rustls::rustls::server::WebPkiClientVerifier;
use tokio_rustls::rustls::version::TLS13;
use tokio_rustls::rustls::{ClientConfig, RootCertStore, ServerConfig, crypto};
use tokio_rustls::{TlsAcceptor, TlsConnector, client, server};

use crate::error::{Error, Result};

/// The certificates of one node or client.
///
/// Whoever holds a certificate from the authority can do everything: call, change the members and
/// act as a node. So give each cluster an authority of its own.
#[derive(Clone)]
pub struct Tls {
    acceptor: TlsAcceptor,
    connector: TlsConnector,
}

fn unusable<E: fmt::Display>(what: &str) -> impl FnOnce(E) -> Error {
    move |error| Error::invalid(format!("{what} is not usable: {error}"))
}

fn certificates(pem: &[u8], what: &str) -> Result<Vec<CertificateDer<'static>>> {
    let found: Vec<_> = CertificateDer::pem_slice_iter(pem)
        .collect::<Result<_, _>>()
        .map_err(unusable(what))?;
    if found.is_empty() {
        return Err(unusable(what)("it holds no PEM certificate"));
    }
    Ok(found)
}

impl Tls {
    /// Takes the authorities to trust, this program's certificate chain, and its private key.
    ///
    /// A node's certificate must name the host in its address, and be valid for both server and
    /// client use.
    pub fn from_pem(
        authority: impl AsRef<[u8]>,
        certificate: impl AsRef<[u8]>,
        key: impl AsRef<[u8]>,
    ) -> Result<Self> {
        let mut roots = RootCertStore::empty();
        for root in certificates(authority.as_ref(), "the authority")? {
            roots.add(root).map_err(unusable("the authority"))?;
        }
        let chain = certificates(certificate.as_ref(), "the certificate")?;
        let key = PrivateKeyDer::from_pem_slice(key.as_ref()).map_err(unusable("the key"))?;
        #[allow(
            deprecated,
            reason = "it lacks post-quantum key exchange, but needs no cmake"
        )]
        let (roots, provider) = (Arc::new(roots), Arc::new(crypto::ring::default_provider()));
        let verifier = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone());
        let verifier = verifier.build().map_err(unusable("the authority"))?;
        let server = ServerConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&TLS13])
            .and_then(|it| {
                it.with_client_cert_verifier(verifier)
                    .with_single_cert(chain.clone(), key.clone_key())
            });
        let client = ClientConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&TLS13])
            .and_then(|it| {
                it.with_root_certificates(roots)
                    .with_client_auth_cert(chain, key)
            });
        Ok(Self {
            acceptor: Arc::new(server.map_err(unusable("the key"))?).into(),
            connector: Arc::new(client.map_err(unusable("the key"))?).into(),
        })
    }

    pub(super) async fn accept(
        &self,
        stream: TcpStream,
    ) -> io::Result<server::TlsStream<TcpStream>> {
        self.acceptor.accept(stream).await
    }

    pub(super) async fn connect(
        &self,
        host: &str,
        stream: TcpStream,
    ) -> io::Result<client::TlsStream<TcpStream>> {
        let name = ServerName::try_from(host.to_owned());
        let name = name.map_err(|error| io::Error::new(io::ErrorKind::InvalidData, error))?;
        self.connector.connect(name, stream).await
    }
}

impl fmt::Debug for Tls {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Tls").finish_non_exhaustive()
    }
}

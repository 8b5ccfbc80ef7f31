//! Who may connect, and what a bad connection can do.

use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use pronto_raft::{Error, Tls};
use pronto_testkit::temp_dir;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};

use crate::support::*;

struct Authority(CertifiedIssuer<'static, KeyPair>);

impl Authority {
    fn new() -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        Self(CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap())
    }

    /// Settings with a certificate of ours for `host`, which trust `trusted`.
    fn issue(&self, host: &str, trusted: &Self) -> Tls {
        let key = KeyPair::generate().unwrap();
        let certificate = CertificateParams::new([host.to_owned()])
            .unwrap()
            .signed_by(&key, &self.0)
            .unwrap();
        Tls::from_pem(trusted.0.pem(), certificate.pem(), key.serialize_pem()).unwrap()
    }
}

#[test]
fn only_holders_of_the_clusters_certificates_get_in() {
    let (ours, theirs) = (Authority::new(), Authority::new());
    let dirs = [(); 4].map(|()| temp_dir());
    let secured = |tls| options().tls(tls);
    let first = secured(ours.issue("127.0.0.1", &ours))
        .bootstrap::<PBank>(&dirs[0], ANY_PORT, &Bank::default())
        .unwrap();
    let second = secured(ours.issue("127.0.0.1", &ours))
        .start::<PBank>(&dirs[1], ANY_PORT)
        .unwrap();
    let plain = cluster([first.address()]);
    let trusted = plain.clone().tls(ours.issue("client", &ours));
    wait(trusted.add(second.address())).unwrap();
    assert_eq!(wait(trusted.client::<PBank>().deposit("a", 1)).unwrap(), 1);

    let forged = plain.clone().tls(theirs.issue("client", &ours));
    let wary = plain.clone().tls(ours.issue("client", &theirs));
    for stranger in [plain, forged, wary] {
        let error = wait(stranger.client::<PBank>().deposit("a", 1)).unwrap_err();
        assert!(matches!(error, Error::Refused { .. }), "{error}");
    }
    for (tls, dir) in [
        (theirs.issue("127.0.0.1", &ours), &dirs[2]),
        (ours.issue("elsewhere", &ours), &dirs[3]),
    ] {
        let impostor = secured(tls).start::<PBank>(dir, ANY_PORT).unwrap();
        let error = wait(trusted.add(impostor.address())).unwrap_err();
        assert!(error.to_string().contains("certificate"), "{error}");
    }
    assert_eq!(wait(trusted.client::<PBank>().balance("a")).unwrap(), 1);
}

#[test]
fn unusable_certificates_are_named() {
    let (authority, key) = (
        Authority::new().0,
        KeyPair::generate().unwrap().serialize_pem(),
    );
    let pem = authority.pem();
    for (parts, named) in [
        (["", &pem, &key], "the authority"),
        ([&pem, "x", &key], "the certificate"),
        ([&pem, &pem, &key], "the key"),
    ] {
        let error = Tls::from_pem(parts[0], parts[1], parts[2])
            .unwrap_err()
            .to_string();
        assert!(error.starts_with(named), "{error}");
    }
}

fn frame(body: &[u8]) -> Vec<u8> {
    let header = [body.len() as u32, crc32fast::hash(body)].map(u32::to_le_bytes);
    [header.as_flattened(), body].concat()
}

#[test]
fn a_malformed_or_oversized_frame_closes_its_connection_alone() {
    let dir = temp_dir();
    let node = options()
        .bootstrap::<PBank>(&dir, ANY_PORT, &Bank::default())
        .unwrap();
    let bank = cluster([node.address()]).client::<PBank>();
    let opening = b"PRONTORF\x01\0\0\0";
    let hello = [
        &opening[..],
        &frame(b"\x81\xa6Client\x82\xa6schema\xc0\xacwants_leader\xc2"),
    ]
    .concat();
    let mut rng = pronto_testkit::rng();
    let noise: Vec<u8> = (0..300).map(|_| rng.u8(..)).collect();
    let bad_frames = [
        vec![0xff; 8],
        [&frame(b"\xc0")[..8], b"\xc2"].concat(),
        frame(b""),
        frame(&noise),
        frame(b"\xdd\xff\xff\xff\xff"),
        frame(&[0x91; 100_000]),
        // Well formed, but a call from one who has named no methods.
        frame(b"\x92\x94\x01\x01\x00\x00\x81\xa4Call\x92\x00\x90"),
    ];
    let mut inputs = vec![
        (b"GET / HTTP/1.1\r\n\r\n".to_vec(), false),
        (b"PRONTORF\x02\0\0\0".to_vec(), false),
    ];
    for bad in &bad_frames {
        inputs.extend([
            ([&opening[..], bad].concat(), false),
            ([&hello[..], bad].concat(), true),
        ]);
    }
    for (done, (input, is_greeted)) in inputs.iter().enumerate() {
        assert_eq!(wait(bank.deposit("a", 1)).unwrap(), done as u64 + 1);
        let (mut stream, mut heard) = (
            TcpStream::connect(node.local_address()).unwrap(),
            Vec::new(),
        );
        stream
            .set_read_timeout(Some(Duration::from_secs(60)))
            .unwrap();
        if *is_greeted {
            stream.write_all(&hello).unwrap();
            let mut welcome = [0; 29];
            stream.read_exact(&mut welcome).unwrap();
            assert!(welcome.ends_with(b"Welcome"));
        }
        _ = stream.write_all(&input[if *is_greeted { hello.len() } else { 0 }..]);
        // An open connection would go on sending pulses.
        match (&stream).take(10_000).read_to_end(&mut heard) {
            Ok(len) => assert!(len < 10_000, "input {done} was accepted"),
            Err(error) => assert_eq!(error.kind(), ErrorKind::ConnectionReset, "input {done}"),
        }
    }
    assert_eq!(node.status().problem, None);
}

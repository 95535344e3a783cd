use std::fs;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::ErrorKind;
use crate::admin::Role;
use crate::version::UnixMillis;

// Written by the first release. The key protects nothing.
const RECORDED_KEY: &str = "clewkey1_du3wzqjmWjwBAAAAAcM3xDUMO7DY5PTkYfwWouWsBs7JcoIwA5FcKvqvLGjuAgAAAAFTeYn9tI09Ws0P8qATFmOh1DBj2nfCK0rj5-4VDTPr7xL8CLs";
const RECORDED_TOKEN: &str = "clew1_OfyuaRxBZ2mHnFzkZjEMXxet4V1Y2g4m_dRzCLH2biMB782riWdFIwEAAAAAAAQAACkHbtoSAt1i1hFx3ZwaQGHGnVoXqyTFZgdUD-DWwVz-IBXlew";

fn rotated(keyring: &Keyring) -> Keyring {
    keyring.staged().unwrap().activated()
}

#[test]
fn a_recorded_key_file_still_verifies_its_token() {
    let keyring = Keyring::parse(RECORDED_KEY).unwrap();
    let grant = keyring.verify(&RECORDED_TOKEN.parse().unwrap()).unwrap();
    assert_eq!(grant.id.to_string(), "0123456789abcdef");
    assert_eq!((grant.role, grant.expires_at), (Role::Write, Some(UnixMillis(1 << 42))));
    assert_eq!(keyring.reveal(), RECORDED_KEY);
}

#[test]
fn a_token_changed_in_any_bit_is_refused() {
    let keyring = Keyring::generate();
    let body = armor::unwrap("clew", &keyring.issue(Role::Read, None).reveal()).unwrap();
    let verify = |body: &[u8]| keyring.verify(&armor::wrap("clew", body).parse()?);
    assert_eq!(verify(&body).unwrap().role, Role::Read);
    for bit in 0..body.len() * 8 {
        let mut changed = body.clone();
        changed[bit / 8] ^= 1 << (bit % 8);
        assert_eq!(verify(&changed).unwrap_err().kind(), ErrorKind::Unauthorized);
    }
}

#[test]
fn secrets_stay_out_of_debug_output_and_errors() {
    let keyring = Keyring::generate();
    let token = keyring.issue(Role::Admin, None);
    assert_eq!(format!("{token:?}"), format!("Token {{ id: \"{}\", .. }}", token.id()));
    let key = keyring.signing().id;
    assert_eq!(format!("{keyring:?}"), format!("Keyring {{ keys: [\"{key}\"], .. }}"));
    let mixed_up = [
        (keyring.reveal().parse::<Token>().unwrap_err(), keyring.reveal()),
        (Keyring::parse(&token.reveal()).unwrap_err(), token.reveal()),
        (token.reveal().parse::<TokenId>().unwrap_err(), token.reveal()),
    ];
    assert!(mixed_up.iter().all(|(error, secret)| !error.message().contains(&secret[12..24])));
}

#[test]
fn a_newer_format_is_refused_by_name() {
    let newer = Keyring::generate().reveal().replace("clewkey1_", "clewkey2_");
    assert!(Keyring::parse(&newer).unwrap_err().message().contains("format version 2"));
}

#[test]
fn a_staged_key_signs_nothing_and_a_retired_one_never_returns() {
    let first = Keyring::generate();
    let staged = first.staged().unwrap();
    assert_eq!(staged.signing().id, first.signing().id);
    assert!(staged.staged().unwrap().reveal() == staged.reveal());
    let retired = staged.activated().retired();
    for late in [&first, &staged, &staged.activated()] {
        assert!(retired.merged(late).unwrap().reveal() == retired.reveal());
        assert!(late.merged(&retired).unwrap().reveal() == retired.reveal());
    }
    let (one, two) = (rotated(&first), rotated(&first));
    assert!(one.merged(&two).unwrap().reveal() == two.merged(&one).unwrap().reveal());
    let full = (1..8).fold(first, |keyring, _| rotated(&keyring));
    assert!(full.staged().unwrap_err().message().contains("--retire"));
}

#[tokio::test]
async fn the_store_keeps_private_files_and_never_loses_a_key() {
    let (dir, elsewhere) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let (dir, copy) = (dir.path(), elsewhere.path().join("copy"));
    let read = |name: &str| fs::read_to_string(dir.join(name)).unwrap();
    let missing = KeyStore::open(dir, None, false).await.unwrap_err();
    assert!(missing.message().contains("--cluster-key"));

    let store = KeyStore::open(dir, None, true).await.unwrap();
    let token = read(ADMIN_TOKEN_FILE);
    store.authorize(&token, Role::Admin, |_| false).unwrap();
    fs::write(&copy, read(KEY_FILE)).unwrap();
    KeyStore::open(dir, None, true).await.unwrap();
    assert!(read(ADMIN_TOKEN_FILE) == token);

    store.adopt(rotated(&store.credentials().keyring).retired()).await.unwrap();
    let current = read(KEY_FILE);
    let reopened = KeyStore::open(dir, Some(&copy), false).await.unwrap();
    assert!(reopened.authorize(&token, Role::Read, |_| false).is_err(), "the copy is outdated");

    fs::write(&copy, Keyring::generate().reveal()).unwrap();
    KeyStore::open(dir, Some(&copy), false).await.unwrap();
    let files: Vec<_> = fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path()).collect();
    assert!(read(KEY_FILE) != current && files.len() == 3);
    assert!(files.iter().any(|file| fs::read_to_string(file).unwrap() == current));
    #[cfg(unix)]
    for file in files {
        use std::os::unix::fs::PermissionsExt;
        assert_eq!(fs::metadata(file).unwrap().permissions().mode() & 0o777, 0o600);
    }

    fs::write(dir.join(KEY_FILE), &current[..40]).unwrap();
    let damaged = KeyStore::open(dir, None, true).await.unwrap_err();
    assert!(damaged.message().contains(KEY_FILE) && read(KEY_FILE) == current[..40]);
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn no_text_panics_the_decoders_or_passes_for_a_token(
        text in "(clew(key)?[0-9]{0,12}_?)?\\PC{0,150}",
        mut body in prop_oneof![0..200usize, Just(45), Just(81), Just(82)]
            .prop_flat_map(|length| prop::collection::vec(any::<u8>(), length)),
    ) {
        // The flag of a first key and the role of a token, so that the decoders get past them.
        for place in [12, 32] {
            body.get_mut(place).into_iter().for_each(|byte| *byte %= 3);
        }
        fuzz::tokens(text.as_bytes());
        fuzz::tokens(&body);
    }

    #[test]
    fn no_change_to_a_token_passes_for_it(
        mut bytes in prop::sample::select(fuzz::token_seeds()),
        (place, byte) in any::<(prop::sample::Index, u8)>(),
    ) {
        fuzz::tokens(&bytes);
        *place.get_mut(&mut bytes) = byte;
        fuzz::tokens(&bytes);
    }
}

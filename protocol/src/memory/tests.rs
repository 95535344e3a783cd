use super::*;
use crate::ErrorKind;

const MIB: usize = 1 << 20;

/// The budget of a process with 1 GiB: clients have 32 MiB for small requests and 128 for large.
fn budget() -> Budget {
    Budget::new(None, || 1 << 30)
}

fn request(pool: &Arc<Pool>) -> Reservation {
    Reservation::open(pool.grant(REQUEST_OVERHEAD).unwrap(), REQUEST_OVERHEAD)
}

fn kind<T>(outcome: Result<T>) -> Option<ErrorKind> {
    outcome.err().map(|error| error.kind())
}

#[test]
fn large_requests_leave_room_for_small_ones_and_for_other_nodes() {
    let Budget { clients, peers } = budget();
    let large = std::iter::from_fn(|| clients.grant(MIB).ok());
    let large: Vec<_> = large.take(1000).collect();
    assert_eq!(large.len(), 96);
    assert_eq!(kind(clients.grant(MIB)), Some(ErrorKind::Overloaded));
    assert_eq!(kind(request(&clients).grow(100 << 10)), None);
    assert_eq!(kind(peers.grant(16 * MIB)), None);
    drop(large);
    assert_eq!((clients.used(), peers.used()), (0, 0));
}

#[test]
fn a_request_that_has_begun_can_grow_while_new_ones_are_refused() {
    let clients = budget().clients;
    let (first, second) = (request(&clients), request(&clients));
    first.grow(47 * MIB).unwrap();
    second.grow(47 * MIB).unwrap();
    assert_eq!(kind(request(&clients).grow(16 * MIB)), Some(ErrorKind::Overloaded));
    assert_eq!(kind(first.grow(16 * MIB)), None);
    assert_eq!(kind(first.grow(64 * MIB)), Some(ErrorKind::Overloaded));
}

#[test]
fn a_request_larger_than_its_lane_runs_alone_up_to_a_quarter_of_the_memory() {
    let clients = budget().clients;
    let huge = request(&clients);
    huge.grow(250 * MIB).unwrap();
    assert_eq!(kind(request(&clients).grow(MIB)), Some(ErrorKind::Overloaded));
    let refusal = huge.grow(10 * MIB).unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::Invalid);
    assert!(refusal.message().contains("256 MiB"), "{refusal}");
}

#[test]
fn memory_is_given_back_with_whatever_held_it() {
    let clients = budget().clients;
    let reply = request(&clients).cover_sync(|| {
        expect(0, 20 * MIB).unwrap();
        drop(reserve(50 * MIB).unwrap());
        assert_eq!(clients.used(), 20 * MIB + REQUEST_OVERHEAD);
        charge(30 * MIB).unwrap();
        let mut reply = Buffer::default();
        (0..1024).for_each(|_| reply.push(&[0; 4096]).unwrap());
        reply.into_bytes()
    });
    assert_eq!(clients.used(), 4 * MIB);
    drop(reply);
    assert_eq!(clients.used(), 0);
}

#[test]
fn a_guess_is_never_a_reason_to_refuse_for_good() {
    request(&budget().clients).cover_sync(|| {
        assert_eq!(kind(expect(300 * MIB, 0)), Some(ErrorKind::Invalid));
        assert_eq!(kind(expect(0, 300 * MIB)), None);
    });
}

#[test]
fn nothing_is_refused_outside_a_request() {
    assert_eq!(charge(usize::MAX), Ok(()));
    assert!(!is_counted());
}

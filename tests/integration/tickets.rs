//! The ticket service of `examples/tickets.rs`, which checks its own invariants.

#[path = "../../examples/tickets.rs"]
#[expect(dead_code, reason = "the test starts its own nodes")]
mod example;

use crate::rings::everywhere;

#[tokio::test]
async fn the_ticket_service_keeps_its_invariants_and_leaves_nothing_behind() {
    everywhere(async |handles| {
        example::exercise("the test", handles).await.unwrap();
        assert_eq!(handles[0].scan_range(..).into_vec().await, Ok(vec![]));
    })
    .await;
}

//! Writers who set different fields of one document, through different nodes, lose none.

use clewdb::{Document, Filter, Patch, Schema, Selector};
use futures_util::future::join_all;

use crate::rings::everywhere;

async fn three_writers_lose_nothing(selector: Selector) {
    everywhere(async |handles| {
        let notes = handles[0].create_collection("notes", Schema::new()).await.unwrap();
        notes.upsert([Document::new(1).field("kind", "hot"), Document::new(2)]).await.unwrap();
        join_all(handles.iter().zip(0..).map(async |(db, writer)| {
            for n in 0..200 {
                let patch = Patch::new().set(format!("{writer}-{n}"), n);
                db.collection("notes").update_many(selector.clone(), patch).await.unwrap();
            }
        }))
        .await;
        assert_eq!(notes.get(1).await.unwrap().unwrap().payload.len(), 1 + 600);
        assert_eq!(notes.get(2).await, Ok(Some(Document::new(2))));
    })
    .await;
}

#[tokio::test]
async fn updates_by_id_are_never_lost() {
    three_writers_lose_nothing(Selector::Ids(vec![1.into()])).await;
}

#[tokio::test]
async fn updates_by_filter_are_never_lost() {
    three_writers_lose_nothing(Selector::Matching(Filter::equals("kind", "hot"))).await;
}

//! What each metric means, which Prometheus shows as its `HELP` line. A test fails if a scrape has a
//! metric that is missing here.

const HELP: &[(&str, &str)] = &[
    ("clewdb_abstentions_total", "Votes withheld because of damage"),
    ("clewdb_actor_restarts_total", "Restarts for any reason"),
    (
        "clewdb_clock_skew_seconds",
        "How far this clock is from most of its peers', once that is reported",
    ),
    ("clewdb_clock_skewed", "1 while this clock is too far from its peers' to take writes"),
    ("clewdb_cluster_epoch", "The epoch of this node's cluster map"),
    ("clewdb_cluster_feature_level", "The cluster's feature level"),
    ("clewdb_cluster_unreachable_nodes", "Peers that are suspected or dead"),
    ("clewdb_cluster_verdicts_total", "Times that a peer came to be suspected or dead"),
    ("clewdb_commit_conflicts_total", "Commits that failed on a condition or a conflict"),
    ("clewdb_commit_retries_total", "Attempts at commits that this node had to make again"),
    ("clewdb_commits_total", "Conditional writes, transactions and partial updates committed"),
    ("clewdb_hedged_reads_total", "Reads also sent to another replica because one was slow"),
    ("clewdb_hints_dropped_total", "Hints given up, whose writes are left to repair"),
    ("clewdb_hints_pending", "Hints that wait for their replica"),
    ("clewdb_hints_replayed_total", "Hints delivered"),
    ("clewdb_hints_stored_total", "Writes kept for a replica that missed them"),
    ("clewdb_index_backlog", "Changes that a collection's index has yet to absorb"),
    ("clewdb_intent_waits_total", "Times that a request waited for another commit's intent"),
    ("clewdb_intents_abandoned_total", "Intents that this node settled without their coordinator"),
    ("clewdb_intents_pending", "Intents on this node that wait for their outcome"),
    ("clewdb_large_request_bytes", "Memory that large requests have reserved"),
    ("clewdb_late_records_discarded_total", "Hints and repairs discarded below a tombstone floor"),
    ("clewdb_memory_refusals_total", "Times that a request was refused memory"),
    ("clewdb_outcome_sweeps_total", "Times that this node erased the outcomes of old commits"),
    ("clewdb_quic_connections", "Open QUIC connections"),
    ("clewdb_quic_overloaded_total", "Requests and connections over QUIC refused as overloaded"),
    ("clewdb_read_repairs_total", "Repairs of stale replicas that reads found"),
    ("clewdb_read_write_backs_total", "Write-backs that reads waited for"),
    ("clewdb_repair_bytes_total", "Bytes that repair has transferred"),
    ("clewdb_repair_damaged_partitions", "Partitions that wait to be mended from other replicas"),
    ("clewdb_repair_expected", "1 while background repair is on and this node shares a ring"),
    (
        "clewdb_repair_last_success_timestamp_seconds",
        "When the last round of repair finished, or 0",
    ),
    ("clewdb_repair_records_total", "Records that repair has fetched"),
    ("clewdb_request_duration_seconds", "The time taken to answer a request"),
    ("clewdb_request_errors_total", "Requests that failed"),
    ("clewdb_rerouted_requests_total", "Requests that met a newer ring"),
    ("clewdb_scrub_interval_seconds", "Time between scheduled scrubs, or 0 if they are off"),
    ("clewdb_scrub_last_success_timestamp_seconds", "When a scrub last read every table"),
    ("clewdb_scrub_read_bytes_total", "Bytes of tables that scrubs have read"),
    ("clewdb_search_retries_total", "Searches that were run again"),
    (
        "clewdb_set_aside_documents",
        "Documents that an index does without, and searches read instead",
    ),
    ("clewdb_set_aside_indexes", "1 while an index is set aside, and searches read every document"),
    ("clewdb_storage_backpressure_ratio", "How hard writers are held back; at 1 they wait"),
    ("clewdb_storage_cache_bytes", "The size of the block cache"),
    ("clewdb_storage_compactions_total", "Compactions finished"),
    ("clewdb_storage_damaged_files_total", "Files found damaged, also those mended since"),
    ("clewdb_storage_damaged_tables", "Tables in which damage has been found"),
    ("clewdb_storage_failures", "Parts of storage that cannot write to the disk"),
    ("clewdb_storage_flushes_total", "Memtables written as tables"),
    ("clewdb_storage_level0_tables", "Tables in level 0"),
    ("clewdb_storage_log_sync_duration_seconds", "The time taken to sync the log"),
    ("clewdb_storage_log_written_bytes_total", "Bytes written to the log"),
    ("clewdb_storage_memtable_bytes", "The size of the memtables"),
    ("clewdb_storage_snapshots", "Open snapshots"),
    ("clewdb_storage_table_bytes", "The size of the tables on disk"),
    ("clewdb_storage_table_written_bytes_total", "Bytes written to tables"),
    ("clewdb_storage_writes_total", "Writes that storage has committed"),
    ("clewdb_streaming_bytes_total", "Bytes that streaming has transferred"),
    ("clewdb_streaming_records_total", "Records that streaming has fetched"),
    ("clewdb_streaming_skipped_owners_total", "Owners that streaming had to do without"),
    ("clewdb_text_damaged_segments_total", "Segments of text indexes found damaged"),
    ("clewdb_text_documents_indexed_total", "Documents that text indexes have absorbed"),
    ("clewdb_text_merges_total", "Merges of text indexes' segments"),
    ("clewdb_unfinished_writes_total", "Writes that lost their caller and did not reach their end"),
    ("clewdb_vector_index_bytes", "The memory that a collection's vector indexes take"),
    ("clewdb_vector_kernels_info", "1, with the distance kernels in use as a label"),
    ("clewdb_vector_searches_total", "Vector searches, by the plan that they took"),
    ("clewdb_writes_below_floor_total", "Writes refused below a tombstone floor"),
];

/// Describes the metrics to the process's recorder, if it has one. A name's ending gives its type.
pub(crate) fn describe() {
    for &(name, help) in HELP {
        if name.ends_with("_total") {
            metrics::describe_counter!(name, help);
        } else if name.ends_with("_duration_seconds") {
            metrics::describe_histogram!(name, help);
        } else {
            metrics::describe_gauge!(name, help);
        }
    }
}

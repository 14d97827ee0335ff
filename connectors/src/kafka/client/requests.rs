//! The requests that the client makes, each with its answer and the versions whose fields we fill in.

use std::ops::RangeInclusive;

use kafka_protocol::messages::{self, ApiKey};
use kafka_protocol::protocol::{Decodable, Encodable, HeaderVersion};

/// `kafka-protocol` has such a trait only if it is built with a broker's half too.
pub trait Request: Encodable + HeaderVersion {
    const KEY: ApiKey;
    const SPOKEN: RangeInclusive<i16>;
    type Response: Decodable + HeaderVersion;
}

macro_rules! requests {
    ($($key:ident $request:ident $response:ident $versions:expr;)*) => {$(
        impl Request for messages::$request {
            const KEY: ApiKey = ApiKey::$key;
            const SPOKEN: RangeInclusive<i16> = $versions;
            type Response = messages::$response;
        }
    )*};
}

// The newer versions of Produce and of the transactions' requests change how a transaction runs.
requests! {
    ApiVersions ApiVersionsRequest ApiVersionsResponse 0..=0;
    SaslHandshake SaslHandshakeRequest SaslHandshakeResponse 1..=1;
    SaslAuthenticate SaslAuthenticateRequest SaslAuthenticateResponse 0..=1;
    Metadata MetadataRequest MetadataResponse 4..=12;
    ListOffsets ListOffsetsRequest ListOffsetsResponse 2..=5;
    Fetch FetchRequest FetchResponse 4..=11;
    Produce ProduceRequest ProduceResponse 3..=8;
    FindCoordinator FindCoordinatorRequest FindCoordinatorResponse 1..=2;
    InitProducerId InitProducerIdRequest InitProducerIdResponse 0..=1;
    AddPartitionsToTxn AddPartitionsToTxnRequest AddPartitionsToTxnResponse 0..=1;
    AddOffsetsToTxn AddOffsetsToTxnRequest AddOffsetsToTxnResponse 0..=1;
    TxnOffsetCommit TxnOffsetCommitRequest TxnOffsetCommitResponse 0..=2;
    EndTxn EndTxnRequest EndTxnResponse 0..=1;
    OffsetFetch OffsetFetchRequest OffsetFetchResponse 2..=7;
}

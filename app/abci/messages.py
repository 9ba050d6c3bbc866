"""The ABCI 0.38 messages that the bridge uses, built at import from the table below.

A field is `name: (number, type)`, and `[type]` repeats. Protobuf skips the fields left out.
Text is declared as bytes, which is the same on the wire: Go applications put any bytes in a
string, and a strict decoder would let one binary transaction stop the node.
"""

from typing import Any, TypeAlias

from app.errors import ApplicationError

try:
    from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
    from google.protobuf.message import DecodeError
except ImportError as error:
    raise ApplicationError(
        "an ABCI application needs the protobuf package: install ledger-node with its `abci` "
        "extra, as in `pip install '.[abci]'`"
    ) from error

#: The classes exist only at run time, so a type checker cannot know their fields.
Message: TypeAlias = Any
_Fields: TypeAlias = dict[str, tuple[int, str | list[str]]]

PROPOSAL_ACCEPTED = 1
PROPOSAL_REJECTED = 2
CHECK_NEW = 0
CHECK_AGAIN = 1
VOTE_FOR_BLOCK = 2

_PROPOSED_BLOCK: _Fields = {
    "txs": (1, ["bytes"]),
    "last_commit": (2, "CommitInfo"),
    "hash": (4, "bytes"),
    "height": (5, "int64"),
    "time": (6, "Time"),
    "next_validators_hash": (7, "bytes"),
    "proposer_address": (8, "bytes"),
}

_SCHEMA: dict[str, _Fields] = {
    "Request": {
        "flush": (2, "Empty"),
        "info": (3, "InfoRequest"),
        "init_chain": (5, "InitChainRequest"),
        "query": (6, "QueryRequest"),
        "check_tx": (8, "CheckTxRequest"),
        "commit": (11, "Empty"),
        "prepare_proposal": (16, "PrepareProposalRequest"),
        "process_proposal": (17, "ProcessProposalRequest"),
        "finalize_block": (20, "FinalizeBlockRequest"),
    },
    "Response": {
        "exception": (1, "Exception"),
        "flush": (3, "Empty"),
        "info": (4, "InfoResponse"),
        "init_chain": (6, "InitChainResponse"),
        "query": (7, "QueryResponse"),
        "check_tx": (9, "TxResult"),
        "commit": (12, "CommitResponse"),
        "prepare_proposal": (17, "PrepareProposalResponse"),
        "process_proposal": (18, "ProcessProposalResponse"),
        "finalize_block": (21, "FinalizeBlockResponse"),
    },
    "Empty": {},
    "Exception": {"error": (1, "bytes")},
    "InfoRequest": {
        "version": (1, "bytes"),
        "block_version": (2, "uint64"),
        "p2p_version": (3, "uint64"),
        "abci_version": (4, "bytes"),
    },
    "InfoResponse": {
        "data": (1, "bytes"),
        "version": (2, "bytes"),
        "app_version": (3, "uint64"),
        "last_block_height": (4, "int64"),
        "last_block_app_hash": (5, "bytes"),
    },
    "InitChainRequest": {
        "time": (1, "Time"),
        "chain_id": (2, "bytes"),
        "consensus_params": (3, "ConsensusParams"),
        "validators": (4, ["Validator"]),
        "app_state_bytes": (5, "bytes"),
        "initial_height": (6, "int64"),
    },
    "InitChainResponse": {
        "consensus_params": (1, "ConsensusParams"),
        "validators": (2, ["Validator"]),
        "app_hash": (3, "bytes"),
    },
    "QueryRequest": {
        "data": (1, "bytes"),
        "path": (2, "bytes"),
        "height": (3, "int64"),
        "prove": (4, "bool"),
    },
    "QueryResponse": {
        "code": (1, "uint32"),
        "log": (3, "bytes"),
        "info": (4, "bytes"),
        "index": (5, "int64"),
        "key": (6, "bytes"),
        "value": (7, "bytes"),
        "proof": (8, "ProofOps"),
        "height": (9, "int64"),
        "codespace": (10, "bytes"),
    },
    "ProofOps": {"ops": (1, ["ProofOp"])},
    "ProofOp": {"type": (1, "bytes"), "key": (2, "bytes"), "data": (3, "bytes")},
    "CheckTxRequest": {"tx": (1, "bytes"), "type": (2, "int32")},
    "CommitResponse": {"retain_height": (3, "int64")},
    "PrepareProposalRequest": {
        "max_tx_bytes": (1, "int64"),
        "txs": (2, ["bytes"]),
        "last_commit": (3, "ExtendedCommitInfo"),
        "height": (5, "int64"),
        "time": (6, "Time"),
        "next_validators_hash": (7, "bytes"),
        "proposer_address": (8, "bytes"),
    },
    "PrepareProposalResponse": {"txs": (1, ["bytes"])},
    "ProcessProposalRequest": _PROPOSED_BLOCK,
    "ProcessProposalResponse": {"status": (1, "int32")},
    "FinalizeBlockRequest": _PROPOSED_BLOCK,
    "FinalizeBlockResponse": {
        "events": (1, ["Event"]),
        "tx_results": (2, ["TxResult"]),
        "validator_updates": (3, ["Validator"]),
        "consensus_param_updates": (4, "ConsensusParams"),
        "app_hash": (5, "bytes"),
    },
    "TxResult": {
        "code": (1, "uint32"),
        "data": (2, "bytes"),
        "log": (3, "bytes"),
        "info": (4, "bytes"),
        "gas_wanted": (5, "int64"),
        "gas_used": (6, "int64"),
        "events": (7, ["Event"]),
        "codespace": (8, "bytes"),
    },
    "Event": {"type": (1, "bytes"), "attributes": (2, ["Attribute"])},
    "Attribute": {"key": (1, "bytes"), "value": (2, "bytes")},
    # The last field is CometBFT 1.x's, and is read only to recognise that version.
    "Validator": {"pub_key": (1, "PublicKey"), "power": (2, "int64"), "key_of_v1": (3, "bytes")},
    "PublicKey": {"ed25519": (1, "bytes"), "secp256k1": (2, "bytes")},
    "CommitInfo": {"votes": (2, ["Vote"])},
    "Vote": {"validator": (1, "Voter"), "block_id_flag": (3, "int32")},
    "Voter": {"address": (1, "bytes"), "power": (3, "int64")},
    "ExtendedCommitInfo": {"votes": (2, ["ExtendedVote"])},
    "ExtendedVote": {"validator": (1, "Voter"), "block_id_flag": (5, "int32")},
    "Time": {"seconds": (1, "int64"), "nanos": (2, "int32")},
    "ConsensusParams": {
        "block": (1, "BlockParams"),
        "evidence": (2, "EvidenceParams"),
        "validator": (3, "ValidatorParams"),
        "version": (4, "VersionParams"),
        "abci": (5, "AbciParams"),
    },
    "BlockParams": {"max_bytes": (1, "int64"), "max_gas": (2, "int64")},
    "EvidenceParams": {
        "max_age_num_blocks": (1, "int64"),
        "max_age_duration": (2, "Time"),
        "max_bytes": (3, "int64"),
    },
    "ValidatorParams": {"pub_key_types": (1, ["bytes"])},
    "VersionParams": {"app": (1, "uint64")},
    "AbciParams": {"vote_extensions_enable_height": (1, "int64")},
}


def _build_pool() -> descriptor_pool.DescriptorPool:
    kinds = descriptor_pb2.FieldDescriptorProto
    file = descriptor_pb2.FileDescriptorProto(name="abci.proto", package="abci", syntax="proto3")
    for message_name, fields in _SCHEMA.items():
        message = file.message_type.add(name=message_name)
        for name, (number, kind) in fields.items():
            field = message.field.add(name=name, number=number, label=kinds.LABEL_OPTIONAL)
            if isinstance(kind, list):
                field.label, kind = kinds.LABEL_REPEATED, kind[0]
            if kind in _SCHEMA:
                field.type, field.type_name = kinds.TYPE_MESSAGE, f".abci.{kind}"
            else:
                field.type = kinds.Type.Value(f"TYPE_{kind.upper()}")
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    return pool


_POOL = _build_pool()
Request: Message = message_factory.GetMessageClass(_POOL.FindMessageTypeByName("abci.Request"))
Response: Message = message_factory.GetMessageClass(_POOL.FindMessageTypeByName("abci.Response"))


def encode_request(method: str, fields: dict[str, Any]) -> bytes:
    return bytes(Request(**{method: fields}).SerializeToString())


def decode_response(data: bytes) -> tuple[str, Message] | None:
    """The method that a response answers and its content, or None if it is no response."""
    try:
        fields = Response.FromString(data).ListFields()
    except DecodeError:
        return None
    return (fields[0][0].name, fields[0][1]) if len(fields) == 1 else None


def text_of(field: bytes) -> str:
    return field.decode(errors="replace")

// Works out, from one node's status, how many more faults the network can take.
//
// A validator is faulty if it is unreachable, is catching up, lacks its share of the coin, or was
// caught signing conflicting messages. One that is merely slower than Δ uses up t_s, whose promise
// needs timely messages among the rest, but not t_a, whose promise holds under any delays.

// The share of Δ at which the node's log warns too.
const THIN_MARGIN = 0.5;

/** Why this node cannot see who is up, or null if it can. */
export function blindness(node) {
  if (node.lost) return "lost";
  if (node.role !== "validator") return "observer";
  return node.state === "halted" || node.state === "starting" ? node.state : null;
}

/** Each validator with its `health`, and its `delayMs` if that is known. */
export function withHealth(node) {
  return node.validators.map((validator) => {
    const { seat } = validator;
    const peer = blindness(node) ? undefined : node.peers.find((each) => each.index === seat);
    const delayMs = peer?.connected ? peer.delay_ms : null;
    return { ...validator, delayMs, health: health(node, validator, peer) };
  });
}

function health(node, { seat, name }, peer) {
  if (node.evidence.some((each) => each.validator === seat)) return "caught";
  // For a moment in a change, the links are those of a later committee than the status names.
  if (blindness(node) || (!peer && name !== node.name)) return "unknown";
  if (!peer && node.state === "behind") return "behind";
  if (!peer) return node.lacks_coin_share ? "no_coin" : "self";
  if (!peer.connected) return "down";
  if (peer.delay_ms >= node.delta_ms) return "slow";
  return peer.delay_ms > THIN_MARGIN * node.delta_ms ? "thin" : "up";
}

/**
 * The faults still to spare under each promise. Below zero, that promise no longer applies.
 * `byzantine` is for the promise of no fork alone, which any number of crashes leaves intact.
 */
export function spareFaults(node) {
  const all = withHealth(node);
  const howMany = (...kinds) => all.filter((each) => kinds.includes(each.health)).length;
  const faulty = howMany("caught", "down", "behind", "no_coin");
  return {
    timely: node.t_s - faulty - howMany("slow"),
    anyDelays: node.t_a - faulty,
    byzantine: node.t_a - howMany("caught"),
  };
}

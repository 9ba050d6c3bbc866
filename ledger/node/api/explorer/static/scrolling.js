// Remembers how far each entry of the browser's history was scrolled.
//
// The browser would restore that too early, before the page has been read from the node and drawn.

const STORAGE_KEY = "ledger-explorer-scrolling";
const MAX_POSITIONS = 100;

const positions = new Map(stored());
/** The id of the entry that is on the screen. */
let shownId = null;

/** Call it as the URL changes, while the screen still shows the entry that is being left. */
export function leaveEntry() {
  if (shownId === null) return;
  positions.delete(shownId);
  positions.set(shownId, scrollY);
  if (positions.size > MAX_POSITIONS) positions.delete(positions.keys().next().value);
}

/** Call it after each drawing. If that was the entry's first, scroll, and return true. */
export function enterEntry() {
  if (!history.state) history.replaceState({ id: Math.random() }, "");
  if (history.state.id === shownId) return false;
  shownId = history.state.id;
  scrollTo(0, positions.get(shownId) ?? 0);
  return true;
}

function stored() {
  try {
    return JSON.parse(sessionStorage.getItem(STORAGE_KEY));
  } catch {
    return null;
  }
}

history.scrollRestoration = "manual";
addEventListener("pagehide", () => {
  leaveEntry();
  try {
    sessionStorage.setItem(STORAGE_KEY, JSON.stringify([...positions]));
  } catch {
    // The browser forbids storage, so a reload starts at the top.
  }
});

// The browser's "session" (this tab) and "local" storage. Either may be blocked or full; the pages work without.

export function recall(area, key) {
  try {
    return JSON.parse(window[`${area}Storage`].getItem(`tenure:${key}`));
  } catch {
    return null;
  }
}

/** Returns whether it was stored. */
export function remember(area, key, value) {
  try {
    window[`${area}Storage`].setItem(`tenure:${key}`, JSON.stringify(value));
    return true;
  } catch {
    return false;
  }
}

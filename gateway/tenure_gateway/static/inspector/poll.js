const INTERVAL = 1000;

/** Runs `work` again and again until `signal` aborts: one run at a time, and none while the tab is hidden. */
export async function poll(work, signal) {
  while (!signal?.aborted) {
    await work();
    await new Promise((resolve) => setTimeout(() => requestAnimationFrame(resolve), INTERVAL));
  }
}

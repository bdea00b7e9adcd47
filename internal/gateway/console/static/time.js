// Pauses and repeated work.

/** @param {number} ms */
export const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

/**
 * Returns a function that asks for a run of task. Runs never overlap, and all
 * that is asked for during one is served by the next.
 * @param {() => Promise<unknown>} task
 * @returns {() => Promise<void>}
 */
export function coalesced(task) {
  let [running, wanted] = [false, false];
  return async () => {
    wanted = true;
    if (running) return;
    running = true;
    try {
      while (wanted) {
        wanted = false;
        await task();
      }
    } finally {
      running = false;
    }
  };
}

/**
 * Runs task now and then for as long as the page lives, except while it is hidden.
 * @param {() => Promise<unknown>} task
 * @param {() => number} interval in milliseconds
 */
export async function poll(task, interval) {
  for (;;) {
    if (!document.hidden) await task();
    await pause(interval());
  }
}

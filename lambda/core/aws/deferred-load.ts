// A cold call both loads code and waits for AWS. Loading blocks the event loop, so it starts once the requests are
// sent.

let task: (() => unknown) | undefined;
let unsent = 0;

/** Schedules code to load while the first requests to AWS await their responses. */
export function deferLoad(load: () => unknown): void {
  task = load;
}

/** Counts a request as unsent, and returns the function to call once it has been written. */
export function trackRequest(): () => void {
  let isSent = false;
  unsent++;
  return () => {
    if (isSent) return;
    isSent = true;
    unsent--;
    if (unsent > 0 || !task) return;
    setImmediate(task);
    task = undefined;
  };
}

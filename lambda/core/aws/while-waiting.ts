// A cold call spends its time on loading code and on waiting for AWS. This lets it do both at once.

let task: (() => unknown) | undefined;
let unsent = 0;

/** Has code that the call needs later loaded while its first requests to AWS are being answered. */
export function loadWhileWaiting(load: () => unknown): void {
  task = load;
}

/** Marks a request as on its way out, and gives the function to call once it has left. Loading would hold it up. */
export function departing(): () => void {
  let hasLeft = false;
  unsent++;
  return () => {
    if (hasLeft) return;
    hasLeft = true;
    if (--unsent > 0 || !task) return;
    setImmediate(task);
    task = undefined;
  };
}

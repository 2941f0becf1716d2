/** From the emulator to an execution environment. */
export interface InvokeMessage {
  readonly requestId: string;
  readonly payload: string;
  readonly timeoutMs: number;
  /** How far the emulator's clock has been moved. */
  readonly clockOffsetMs: number;
}

/** From an execution environment to the emulator. Logs take the same channel, so they arrive before the result. */
export type RuntimeMessage =
  | { readonly type: "ready" }
  | { readonly type: "log"; readonly text: string }
  | { readonly type: "result"; readonly payload: string; readonly failed: boolean };

import { errorName } from "../untrusted-input.js";

/** `import()` ignores NODE_PATH, where a layer or a runtime may keep the SDK. `require` does not. */
function orFromNodePath<T>(loading: Promise<T>, name: string): Promise<T> {
  return loading.catch((error: unknown) => {
    if (errorName(error) !== "ERR_MODULE_NOT_FOUND") throw error;
    return process.getBuiltinModule("node:module").createRequire(`${process.cwd()}/`)(name) as T;
  });
}

/** A warm call should not pay for resolving the module again. */
function once<T>(load: () => Promise<T>): () => Promise<T> {
  let loaded: T | undefined;
  return async () => {
    loaded ??= await load();
    return loaded;
  };
}

// Loading the SDK is most of a caller's cold start, so each client is loaded only when it is needed.
export const loadLambdaSdk = /* @__PURE__ */ once(() =>
  orFromNodePath(import("@aws-sdk/client-lambda"), "@aws-sdk/client-lambda"),
);
export const loadKmsSdk = /* @__PURE__ */ once(() =>
  orFromNodePath(import("@aws-sdk/client-kms"), "@aws-sdk/client-kms"),
);
export const loadSecretsManagerSdk = /* @__PURE__ */ once(() =>
  orFromNodePath(import("@aws-sdk/client-secrets-manager"), "@aws-sdk/client-secrets-manager"),
);

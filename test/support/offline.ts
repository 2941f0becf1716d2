// The setup file of every test. It keeps tests away from real AWS accounts, and fixes the seed of fast-check.
import { devNull } from "node:os";
import fc from "fast-check";

// Whatever the machine has set, an SDK client that a test forgot to configure can reach only a closed loopback port.
for (const name of Object.keys(process.env)) if (/^(AWS_|D1_)|_proxy$/i.test(name)) delete process.env[name];
Object.assign(process.env, {
  AWS_ENDPOINT_URL: "http://127.0.0.1:1",
  AWS_REGION: "eu-west-1",
  AWS_ACCESS_KEY_ID: "test",
  AWS_SECRET_ACCESS_KEY: "test",
  AWS_EC2_METADATA_DISABLED: "true",
  AWS_CONFIG_FILE: devNull,
  AWS_SHARED_CREDENTIALS_FILE: devNull,
  AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED: "true",
});

fc.configureGlobal({ seed: 7523 });

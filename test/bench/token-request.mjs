// What the two references have in common.
export const TOKEN_URL = `${process.env.D1_BASE_URL}/authz/v1/oauth2/token`;

export function signingInput() {
  const [{ kid, keyArn }] = JSON.parse(process.env.D1_SIGNING_KEYS);
  const iss = process.env.D1_ISSUER_ID;
  const claims = { iss, sub: iss, aud: "https://api.d1-stg.thalescloud.io", exp: Math.floor(Date.now() / 1000) + 180 };
  const parts = [{ alg: "ES256", typ: "JWT", kid }, claims].map((part) =>
    Buffer.from(JSON.stringify(part)).toString("base64url"),
  );
  return { input: parts.join("."), keyArn };
}

export function toHalf(integer) {
  return Buffer.concat([Buffer.alloc(32), integer]).subarray(-32);
}

export function tokenForm(input, halves, correlationId) {
  const assertion = `${input}.${Buffer.concat(halves).toString("base64url")}`;
  return {
    headers: { "content-type": "application/x-www-form-urlencoded", "x-correlation-id": correlationId },
    body: new URLSearchParams({ grant_type: "urn:ietf:params:oauth:grant-type:jwt-bearer", assertion }).toString(),
  };
}

import { D1LoginTokens } from "d1-token-broker/login-token";

const tokens = new D1LoginTokens();

export const handler = () => tokens.mint({ consumerId: "holder-1" });

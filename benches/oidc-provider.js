// oidc-provider as a peer: JWT access tokens by client credentials, with the same keys and client as jwksd.
import { readFileSync } from "node:fs";
import Provider from "oidc-provider";

/** @type {{port: number, alg: "RS256" | "ES256", keystore: string, secret: string, audience: string}} */
const { port, alg, keystore, secret, audience } = JSON.parse(process.argv[2]);

const provider = new Provider("https://id.example", {
  jwks: JSON.parse(readFileSync(keystore, "utf8")),
  clients: [
    { client_id: "client-0", client_secret: secret, grant_types: ["client_credentials"], redirect_uris: [], response_types: [] },
  ],
  routes: { token: "/oauth/token", jwks: "/.well-known/jwks.json" },
  ttl: { ClientCredentials: 3600 },
  features: {
    devInteractions: { enabled: false },
    clientCredentials: { enabled: true },
    resourceIndicators: {
      defaultResource: () => audience,
      getResourceServerInfo: () => ({ scope: "read", audience, accessTokenFormat: "jwt", jwt: { sign: { alg } } }),
    },
  },
});
provider.listen(port, "127.0.0.1");

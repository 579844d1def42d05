// One secret's life through an SDK that is stricter than boto3 about dates and blobs.
import assert from "node:assert/strict";
import * as sdk from "@aws-sdk/client-secrets-manager";

const endpoint = process.env.AWS_ENDPOINT_URL;
assert.equal(new URL(endpoint).hostname, "127.0.0.1");
const client = new sdk.SecretsManager({ endpoint, region: "us-east-1", maxAttempts: 1 });

const SecretId = "js/secret";
const bytes = Uint8Array.from({ length: 256 }, (_, index) => index);
const first = await client.createSecret({ Name: SecretId, SecretBinary: bytes });
const second = await client.putSecretValue({ SecretId, SecretString: "é🔑" });

const previous = await client.getSecretValue({ SecretId: first.ARN, VersionStage: "AWSPREVIOUS" });
assert.deepEqual(Uint8Array.from(previous.SecretBinary), bytes);
assert.equal(previous.SecretString, undefined);
assert.ok(Math.abs(previous.CreatedDate.getTime() - Date.now()) < 3_600_000);
assert.deepEqual((await client.describeSecret({ SecretId })).VersionIdsToStages, {
  [first.VersionId]: ["AWSPREVIOUS"],
  [second.VersionId]: ["AWSCURRENT"],
});

const batch = await client.batchGetSecretValue({ SecretIdList: [SecretId, "js/absent"] });
assert.equal(batch.SecretValues[0].SecretString, "é🔑");
assert.equal(batch.Errors[0].ErrorCode, "ResourceNotFoundException");

await client.createSecret({ Name: "js/empty" });
const names = [];
const query = { SortBy: "name", Filters: [{ Key: "name", Values: ["js/"] }] };
for await (const page of sdk.paginateListSecrets({ client, pageSize: 1 }, query)) {
  names.push(...page.SecretList.map((secret) => secret.Name));
}
assert.deepEqual(names, ["js/empty", SecretId]);

await assert.rejects(client.createSecret({ Name: SecretId }), sdk.ResourceExistsException);
assert.ok((await client.deleteSecret({ SecretId })).DeletionDate > new Date());
await assert.rejects(client.getSecretValue({ SecretId }), sdk.InvalidRequestException);
console.log("ok");

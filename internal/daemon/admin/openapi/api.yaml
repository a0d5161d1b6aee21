openapi: 3.1.0
info:
  title: cardd admin API
  version: "1"
  description: Any node manages the whole cluster. Requests through the node's Unix socket need no token.
  license: {name: Apache-2.0, identifier: Apache-2.0}
security:
  - token: []
paths:
  /metrics:
    get:
      operationId: metrics
      parameters: [{$ref: '#/components/parameters/Label'}]
      summary: Metrics for Prometheus
      security: []
      responses:
        "200": {description: OK, content: {text/plain: {}}}
  /v1/openapi.json:
    get:
      operationId: describe
      summary: This description
      security: []
      responses:
        "200": {description: OK, content: {application/json: {schema: {type: object}}}}
  /debug/pprof/{profile}:
    parameters:
      - {name: profile, in: path, required: true, schema: {type: string}}
    get:
      operationId: profile
      summary: A Go runtime profile, such as heap, goroutine or profile
      responses:
        "200": {description: OK, content: {application/octet-stream: {}}}
        default: {$ref: '#/components/responses/Failure'}
components:
  securitySchemes:
    token: {type: http, scheme: bearer, description: "An access token, or the content of admin.token in the node's data directory"}
  responses:
    Failure:
      description: >-
        400 bad request, 401 no or wrong token, 403 not with this token, 404 no such thing, 409 not in this state,
        413 too large or over quota, 422 download it instead, 503 try again
      content: {application/json: {schema: {$ref: '#/components/schemas/Failure'}}}
    Progress:
      description: One event a line. The last has finished or error. Closing the connection cancels the work.
      content: {application/x-ndjson: {schema: {$ref: '#/components/schemas/Event'}}}
  schemas:
    Size:
      type: [integer, string]
      description: Bytes, or text with a unit such as "10GiB". Every unit is binary.
    Code:
      type: string
      description: |
        The kind of a failure. Codes never change, but a later release may add some.
        - invalid: The request is wrong
        - unauthorized: The token is missing, wrong, expired or revoked
        - forbidden: The token's role or scope does not allow it
        - not_found: There is no such volume, snapshot, backup, node, token, quota or buffer, or none in the token's scope
        - no_route: This node has no such route
        - no_method: The route takes other methods
        - exists: The name is taken by something else
        - attached: An initiator has the volume
        - in_use: A clone or a restore depends on it
        - upgrade_needed: A node of the first release is still in the cluster
        - conflict: Not in this state, for another reason
        - quota: Over a label's quota
        - pool_limit: Over the pool's limit on over-provisioning
        - no_space: The pool or the backend is full
        - too_large: Over another limit
        - only_download: The node may not write that export. Use the download route.
        - no_quorum: This node reaches no majority. A change may or may not have happened.
        - unavailable: A node or a backend is away, or the node is busy. A change may or may not have happened.
        - internal: Anything else
      enum: [attached, conflict, exists, forbidden, in_use, internal, invalid, no_method, no_quorum, no_route, no_space, not_found, only_download, pool_limit, quota, too_large, unauthorized, unavailable, upgrade_needed]
    Failure:
      type: object
      properties:
        error: {type: string}
        code: {$ref: '#/components/schemas/Code'}
    Event:
      type: object
      properties:
        done: {type: integer}
        total: {type: integer}
        finished: {type: boolean}
        error: {type: string}
        code: {$ref: '#/components/schemas/Code'}

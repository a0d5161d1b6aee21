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
    token: {type: http, scheme: bearer, description: The content of admin.token in the node's data directory}
  responses:
    Failure:
      description: >-
        400 bad request, 401 no or wrong token, 404 no such thing, 409 not in this state,
        413 too large or over quota, 422 download it instead, 503 try again
      content: {application/json: {schema: {$ref: '#/components/schemas/Failure'}}}
    Progress:
      description: One event a line. The last has finished or error. Closing the connection cancels the work.
      content: {application/x-ndjson: {schema: {$ref: '#/components/schemas/Event'}}}
  schemas:
    Size:
      type: [integer, string]
      description: Bytes, or text with a unit such as "10GiB". Every unit is binary.
    Failure:
      type: object
      properties:
        error: {type: string}
        code: {type: string}
    Event:
      type: object
      properties:
        done: {type: integer}
        total: {type: integer}
        finished: {type: boolean}
        error: {type: string}
        code: {type: string}

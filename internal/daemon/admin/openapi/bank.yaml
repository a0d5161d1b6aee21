paths:
  /v1/tokens:
    get:
      operationId: listTokens
      summary: List the volunteers' tokens
      responses:
        "200": {description: OK, content: {application/json: {schema: {type: array, items: {$ref: '#/components/schemas/Token'}}}}}
        default: {$ref: '#/components/responses/Failure'}
    post:
      operationId: issueToken
      summary: Issue a token for volunteers
      requestBody: {content: {application/json: {schema: {$ref: '#/components/schemas/IssueToken'}}}}
      responses:
        "200": {description: OK, content: {application/json: {schema: {$ref: '#/components/schemas/Token'}}}}
        default: {$ref: '#/components/responses/Failure'}
  /v1/tokens/{id}:
    parameters:
      - {name: id, in: path, required: true, schema: {type: string}}
    delete:
      operationId: revokeToken
      summary: Revoke a token
      responses:
        "204": {description: Done}
        default: {$ref: '#/components/responses/Failure'}
  /v1/buffers/{key}:
    parameters:
      - {name: key, in: path, required: true, schema: {type: string}}
    put:
      operationId: putBuffer
      summary: Store a buffer in the volunteers' memory
      parameters:
        - {name: reliability, in: query, schema: {enum: [low, medium, high], default: high}}
      requestBody: {content: {application/octet-stream: {}}}
      responses:
        "204": {description: Done}
        default: {$ref: '#/components/responses/Failure'}
    get:
      operationId: getBuffer
      summary: Read a buffer
      responses:
        "200": {description: OK, content: {application/octet-stream: {}}}
        default: {$ref: '#/components/responses/Failure'}
    delete:
      operationId: deleteBuffer
      summary: Delete a buffer
      responses:
        "204": {description: Done}
        default: {$ref: '#/components/responses/Failure'}
components:
  schemas:
    Token:
      type: object
      properties:
        id: {type: string}
        name: {type: string}
        token: {type: string}
        expires: {type: string, format: date-time}
        revoked: {type: boolean}
    IssueToken:
      type: object
      properties:
        name: {type: string}
        lifetime: {type: string, default: 24h}

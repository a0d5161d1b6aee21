paths:
  /v1/access:
    get:
      operationId: listAccess
      summary: The access tokens, without their secrets
      parameters: [{$ref: '#/components/parameters/Label'}]
      responses:
        "200": {description: OK, content: {application/json: {schema: {type: array, items: {$ref: '#/components/schemas/AccessToken'}}}}}
        default: {$ref: '#/components/responses/Failure'}
    post:
      operationId: createAccess
      summary: Make a token that every node accepts. It is no wider than the caller's, and lasts no longer.
      requestBody: {content: {application/json: {schema: {$ref: '#/components/schemas/CreateAccess'}}}}
      responses:
        "200": {description: OK, content: {application/json: {schema: {$ref: '#/components/schemas/AccessToken'}}}}
        default: {$ref: '#/components/responses/Failure'}
  /v1/access/{name}:
    parameters:
      - {name: name, in: path, required: true, schema: {type: string}}
    delete:
      operationId: revokeAccess
      summary: End a token and its running requests on every node
      responses:
        "204": {description: Done}
        default: {$ref: '#/components/responses/Failure'}
  /v1/quotas:
    get:
      operationId: listQuotas
      summary: The quotas, with their use
      parameters: [{$ref: '#/components/parameters/Label'}]
      responses:
        "200": {description: OK, content: {application/json: {schema: {type: array, items: {$ref: '#/components/schemas/Quota'}}}}}
        default: {$ref: '#/components/responses/Failure'}
  /v1/quotas/{label}:
    parameters:
      - {name: label, in: path, required: true, description: KEY=VALUE, schema: {type: string}}
    patch:
      operationId: setQuota
      summary: Make or change the quota of a label. A limit that is null ends.
      requestBody: {content: {application/json: {schema: {$ref: '#/components/schemas/QuotaLimits'}}}}
      responses:
        "200": {description: OK, content: {application/json: {schema: {$ref: '#/components/schemas/Quota'}}}}
        default: {$ref: '#/components/responses/Failure'}
    delete:
      operationId: deleteQuota
      summary: End the quota of a label
      responses:
        "204": {description: Done}
        default: {$ref: '#/components/responses/Failure'}
  /v1/pool/limit:
    put:
      operationId: limitPool
      summary: Limit how far a pool may be over-provisioned
      requestBody: {content: {application/json: {schema: {$ref: '#/components/schemas/LimitPool'}}}}
      responses:
        "204": {description: Done}
        default: {$ref: '#/components/responses/Failure'}
components:
  parameters:
    Label:
      name: label
      in: query
      description: Only what has all these labels, each as KEY=VALUE, or KEY for any value
      schema: {type: array, items: {type: string}}
  schemas:
    CreateAccess:
      type: object
      required: [name, role]
      properties:
        name: {type: string}
        role: {type: string, enum: [viewer, operator, admin]}
        labels: {type: object, additionalProperties: {type: string}, description: It sees only the volumes that have them all}
        expires: {type: string, description: 'A duration such as "12h" or "90d", a date, or a time of RFC 3339'}
    AccessToken:
      type: object
      properties:
        name: {type: string}
        role: {type: string, enum: [viewer, operator, admin]}
        labels: {type: object, additionalProperties: {type: string}}
        token: {type: string, description: Only in the answer that makes it}
        created: {type: string, format: date-time}
        created_by: {type: string}
        expires: {type: string, format: date-time}
        expired: {type: boolean}
    QuotaLimits:
      type: object
      properties:
        size: {$ref: '#/components/schemas/Size'}
        volumes: {type: integer}
    Quota:
      type: object
      allOf: [{$ref: '#/components/schemas/QuotaLimits'}]
      properties:
        label: {type: string}
        used_size: {type: integer, description: The sum of the sizes of its volumes}
        used_volumes: {type: integer}
        of_caller: {type: boolean, description: In a list; the label is of the token's scope}
    LimitPool:
      type: object
      required: [overprovision]
      properties:
        overprovision: {type: number, description: "The most that a pool's volumes may add up to, as a multiple of its size; 0 for no limit"}

paths:
  /v1/nodes/{name}/drain:
    parameters:
      - {name: name, in: path, required: true, schema: {type: string}}
    post:
      operationId: drainNode
      summary: Move a node's volumes and blocks away, or undo that
      requestBody: {content: {application/json: {schema: {$ref: '#/components/schemas/Drain'}}}}
      responses:
        "204": {description: Done}
        default: {$ref: '#/components/responses/Failure'}
  /v1/nodes/{name}:
    parameters:
      - {name: name, in: path, required: true, schema: {type: string}}
    delete:
      operationId: removeNode
      summary: Remove a node from the cluster
      responses:
        "204": {description: Done}
        default: {$ref: '#/components/responses/Failure'}
  /v1/key:
    put:
      operationId: rotateKey
      summary: Move every node to a new cluster key
      requestBody: {content: {application/json: {schema: {$ref: '#/components/schemas/RotateKey'}}}}
      responses:
        "204": {description: Done}
        default: {$ref: '#/components/responses/Failure'}
  /v1/doctor:
    get:
      operationId: diagnose
      summary: Run the checks that need a running cluster
      responses:
        "200": {description: OK, content: {application/json: {schema: {type: array, items: {$ref: '#/components/schemas/Finding'}}}}}
        default: {$ref: '#/components/responses/Failure'}
components:
  schemas:
    Finding:
      type: object
      properties:
        check: {type: string}
        ok: {type: boolean}
        detail: {type: string}
        fix: {type: string}
    Drain:
      type: object
      properties:
        wait: {type: string, description: How long its initiators get to leave. Without it they get 10 s and the drain succeeds though some stay}
        undo: {type: boolean}
    RotateKey:
      type: object
      required: [key]
      properties:
        key: {type: string}

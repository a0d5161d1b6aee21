paths:
  /v1/volumes/{name}/evict:
    parameters:
      - {name: name, in: path, required: true, schema: {type: string}}
    post:
      operationId: evict
      summary: End a volume's sessions, or one initiator's, and keep that initiator or the holder out
      requestBody: {content: {application/json: {schema: {$ref: '#/components/schemas/Initiator'}}}}
      responses:
        "200": {description: None of their writes can land any more, content: {application/json: {schema: {$ref: '#/components/schemas/Volume'}}}}
        default: {$ref: '#/components/responses/Failure'}
  /v1/volumes/{name}/admit:
    parameters:
      - {name: name, in: path, required: true, schema: {type: string}}
    post:
      operationId: admit
      summary: Let an evicted initiator in again
      requestBody: {content: {application/json: {schema: {$ref: '#/components/schemas/Initiator'}}}}
      responses:
        "200": {description: OK, content: {application/json: {schema: {$ref: '#/components/schemas/Volume'}}}}
        default: {$ref: '#/components/responses/Failure'}
components:
  schemas:
    Initiator:
      type: object
      properties:
        initiator: {type: string, description: An iSCSI name}
